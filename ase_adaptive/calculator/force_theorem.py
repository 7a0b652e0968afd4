"""What ``fixed_density(spinorbit=True, spin_axis=...)`` means, and the results that it has."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ase_adaptive.calculator.band_view import BandView, usual_count
from ase_adaptive.calculator.derived import Derived
from ase_adaptive.calculator.spin_axis import AXES
from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.sampling import MeshChoice, PointList, resolve_kpts
from ase_adaptive.run.force_theorem import with_spin_orbit
from ase_adaptive.run.solution import Solution


def adds_coupling(scf: Solution, spinorbit: bool | None, axis: list[float] | None) -> bool:
    """Whether these keywords ask for a coupling that the SCF did not have."""
    spin = scf.model.basis.spin
    if spin.spin_orbit and not spinorbit:
        raise BadInput("The SCF had spin-orbit coupling, which a fixed density keeps. Without it, run a new SCF.")
    if axis is not None and spin.has_spinors:
        raise BadInput(
            "spin_axis turns the spin of a collinear calculation, but this one has spinors, whose moments have their "
            "own directions. Run the SCF with spinorbit=False and with numbers as initial moments."
        )
    if axis is not None and not spinorbit:
        raise BadInput("spin_axis needs spinorbit=True: without the coupling, the direction of the spin is free.")
    return bool(spinorbit) and not spin.spin_orbit


@dataclass(frozen=True)
class Coupling:
    """What the diagonalisation depends on, besides the SCF."""

    axis: list[float]
    kpts: MeshChoice | PointList
    symmetry: bool


class ForceTheorem(Derived):
    """Of the bands with the coupling, on a mesh, in the potential of an SCF without it."""

    def __init__(self, scf: Solution, coupling: Coupling) -> None:
        super().__init__(with_spin_orbit(scf, np.array(coupling.axis), coupling.kpts, coupling.symmetry))
        self.coupling, self._was_collinear = coupling, not scf.model.basis.spin.has_spinors

    @classmethod
    def of(cls, scf: Derived, axis: list[float] | None, kpts: Any, symmetry: bool, earlier: Self | None) -> Self:
        """A path or a list of points samples no zone, so it leaves the mesh as it was."""
        plan = scf.solution.plan
        sampling = _mesh(kpts, scf.solution) or (earlier.coupling.kpts if earlier else plan.choices.kpts)
        coupling = Coupling(axis or AXES["z"], sampling, symmetry)
        return earlier if earlier and earlier.coupling == coupling else cls(scf.solution, coupling)

    @property
    def spin_axis(self) -> Real:
        return np.array(self.coupling.axis) if self._was_collinear else super().spin_axis

    def view(self, kpts: Any, nbands: int | None) -> BandView:
        if _mesh(kpts, self.solution):
            return BandView(self.solution, None, nbands or usual_count(self.solution))
        return BandView(self.solution, kpts, nbands)

    def derivatives(self, with_stress: bool) -> dict[str, Any]:
        return {}


def _mesh(kpts: Any, solution: Solution) -> MeshChoice | None:
    choice = None if kpts is None else resolve_kpts(kpts, solution.plan.atoms)
    return choice if isinstance(choice, MeshChoice) else None
