"""The k-points, the FFT grid and the number of plane waves."""

import math
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.units import Hartree

from ase_adaptive.basis.grid import Shape, default_shape, smallest_shape, sphere_extent
from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import Settings, is_path
from ase_adaptive.sampling import MeshChoice, PointList, resolve_kpts

# An automatic mesh and grid are held up to this principal strain, so that an equation of state is smooth.
HELD_STRAIN = 0.08


@dataclass(frozen=True, eq=False)
class Held:
    """Automatic choices from an earlier cell of the same atoms. One that is None is made afresh."""

    first_cell: Real
    kpts: MeshChoice | PointList | None
    shape: Shape | None


def held_for(cell: Real, held: Held | None) -> Held:
    """What still holds for this cell."""
    if held is not None:
        stretches = np.linalg.svd(np.linalg.solve(held.first_cell, cell), compute_uv=False)
        if abs(stretches - 1).max() <= HELD_STRAIN:
            return held
    return Held(cell, None, None)


def choose_kpts(atoms: Atoms, settings: Settings, held: Held) -> MeshChoice | PointList:
    on_path = is_path(settings.kpts)  # a path never feeds a density
    fresh = resolve_kpts(None if on_path else settings.kpts, atoms)
    assert isinstance(fresh, MeshChoice | PointList)
    return held.kpts if held.kpts and isinstance(fresh, MeshChoice) and fresh.automatic else fresh


def choose_shape(cell: Real, ecut: float, settings: Settings, held: Held) -> Shape:
    radius = math.sqrt(2 * ecut)
    if settings.gpts is not None:
        least = tuple(int(width) + 1 for width in 2 * sphere_extent(cell, radius))
        if not _holds(settings.gpts, least):
            raise BadInput(
                f"gpts={settings.gpts} cannot hold the orbitals at this cutoff, which need at least {least}. "
                f"Leave gpts out to get {default_shape(cell, 2 * radius)}."
            )
        return settings.gpts
    if held.shape and _holds(held.shape, smallest_shape(cell, 2 * radius)):
        return held.shape
    return default_shape(cell, 2 * radius)


def check_cutoff(cell: Real, ecut: float, bands: int, settings: Settings) -> None:
    plane_waves = abs(np.linalg.det(cell)) * (2 * ecut) ** 1.5 / (6 * np.pi**2)
    if plane_waves < 2 * bands + 8:
        raise BadInput(
            f"The cutoff of {ecut * Hartree:.0f} eV gives only about {plane_waves:.0f} plane waves, too few for "
            f"{bands} bands. Raise ecut or lower nbands, and check that the cell is in Å."
        )
    if settings.ecut_smoothing >= ecut * Hartree:
        raise BadInput(f"ecut_smoothing must be less than the cutoff, {ecut * Hartree:.0f} eV.")


def _holds(shape: Shape, least: Shape) -> bool:
    return all(have >= need for have, need in zip(shape, least, strict=True))
