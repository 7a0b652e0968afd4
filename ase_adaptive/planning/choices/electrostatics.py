"""The boundary conditions of the Coulomb interaction."""

from typing import Literal

import numpy as np
from ase import Atoms

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import Settings
from ase_adaptive.planning.vacuum import cut_axes, separable_axes

Electrostatics = Literal["periodic", "dipole", "isolated"]


def choose_electrostatics(atoms: Atoms, settings: Settings) -> tuple[Electrostatics, int | None]:
    """The kind, and the axis that a dipole layer crosses."""
    open_axes = np.flatnonzero(~atoms.pbc)
    kind = _automatic(len(open_axes), settings.charge) if settings.electrostatics == "auto" else settings.electrostatics
    if kind == "isolated" and not separable_axes(atoms).all():
        raise BadInput("electrostatics='isolated' needs vacuum along every axis. Call atoms.center(vacuum=5.0).")
    if kind != "dipole":
        return kind, None
    if settings.charge:
        raise BadInput("The dipole of a charged cell depends on the origin. Pass electrostatics='periodic'.")
    axes = open_axes if len(open_axes) == 1 else cut_axes(atoms, 1)
    if len(axes) != 1:
        raise BadInput("electrostatics='dipole' needs a slab. Set atoms.pbc to False along the one axis with vacuum.")
    return kind, int(axes[0])


def _automatic(open_axes: int, charge: float) -> Electrostatics:
    if open_axes == 3:
        return "isolated"
    return "dipole" if open_axes == 1 and not charge else "periodic"
