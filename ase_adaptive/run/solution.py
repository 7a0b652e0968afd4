"""What a calculation ends with."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from ase.units import Hartree

from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.plan import Plan
from ase_adaptive.planning.vacuum import finite_axes, separable_axes, vacuum_cuts
from ase_adaptive.properties.dipole import dipole_moment
from ase_adaptive.properties.moments import hirshfeld_moments
from ase_adaptive.run.soft_modes import saddle_warnings
from ase_adaptive.warnings import (
    FractionalOccupationWarning,
    NoGapWarning,
    TooFewBandsWarning,
    UncorrectedDipoleWarning,
)

# Electrons. Fewer in the bands above nbands change the energy by well under 1 meV.
LEFT_OUT = 1e-3
NO_MOMENT = 0.02
# eV. A dipole's energy with its images that deserves a warning. Water in a common box of 10 Å has 5 meV.
SLAB_DIPOLE_ERROR, MOLECULE_DIPOLE_ERROR = 1e-3, 1e-2


@dataclass(eq=False)
class Solution:
    """A state of the SCF with its model, in Hartree and Bohr. It keeps its moments, forces and stress once computed."""

    plan: Plan
    model: Model
    state: State
    best_potential: Real  # to start from next time
    converged: bool
    has_orbitals: bool = True  # alike on all ranks; a restart file need not have them
    computed: dict[str, Real] = field(default_factory=dict)
    force_error: float = np.inf  # as estimated by the SCF
    force_offset: Real | None = None  # after a small move: see ``small_moves.py``

    @property
    def energy(self) -> float:
        """Extrapolated to zero smearing."""
        smearing = self.model.filling.smearing
        return self.state.energy - (smearing.entropy_share if smearing else 0) * self.state.bands.occupations.minus_ts

    @property
    def moments(self) -> Real:
        if "moments" not in self.computed:
            self.computed["moments"] = hirshfeld_moments(self.model, self.state.electrons.density)
        return self.computed["moments"]

    @property
    def has_lost_its_moments(self) -> bool:
        return bool(abs(self.moments).max() < NO_MOMENT < abs(self.plan.choices.moments).max())

    @property
    def forces(self) -> Real:
        """Without the net force, which comes only from evaluating exchange and correlation on a grid."""
        if "forces" not in self.computed:
            forces = self.model.forces(self.state, self.moments)
            self.computed["forces"] = (
                forces - forces.mean(axis=0) + (0 if self.force_offset is None else self.force_offset)
            )
        return self.computed["forces"]

    @property
    def dipole(self) -> Real:
        """Zero along the directions in which the structure cannot be cut from its images."""
        atoms, density = self.plan.atoms, self.state.electrons.density.total
        grid = self.model.basis.grid
        return dipole_moment(self.model.structure, grid, density, separable_axes(atoms), vacuum_cuts(atoms))

    @property
    def stress(self) -> Real:
        if "stress" not in self.computed:
            self.computed["stress"] = self.model.stress(self.state, self.moments)
        return self.computed["stress"]


def solution_warnings(solution: Solution) -> Iterator[Warning]:
    yield from _filling_warnings(solution)
    yield from _dipole_warnings(solution)
    yield from saddle_warnings(solution.plan, solution.model, solution.state)


def _dipole_warnings(solution: Solution) -> Iterator[Warning]:
    """The images lower the energy by 2π p² / Ω for a slab, and by a third of that for a molecule in a cube."""
    plan, count = solution.plan, np.count_nonzero(separable_axes(solution.plan.atoms))
    is_unasked = (plan.settings.electrostatics, plan.choices.electrostatics) == ("auto", "periodic")
    if not is_unasked or plan.settings.charge or count not in (1, 3):
        return
    error = 2 * np.pi * (solution.dipole**2).sum() / (count * solution.model.basis.grid.volume) * Hartree
    kind, remedy, limit = (
        ("slab", "dipole", SLAB_DIPOLE_ERROR) if count == 1 else ("molecule", "isolated", MOLECULE_DIPOLE_ERROR)
    )
    if error > limit:
        yield UncorrectedDipoleWarning(
            f"The dipole of this {kind} meets its periodic images, which lowers the energy by roughly "
            f"{1000 * error:.0f} meV. Pass electrostatics='{remedy}', or 'periodic' if that is what you want."
        )


def _filling_warnings(solution: Solution) -> Iterator[Warning]:
    bands, atoms = solution.state.bands, solution.plan.atoms
    fractions, filling = bands.occupations.fractions, solution.model.filling
    if filling.bands is not None:
        weights = bands.basis.kpoints.weights
        free = replace(filling, bands=None).occupy(bands.eigenvalues, weights).fractions
        if (weights @ abs(free[..., filling.bands :])).sum() > LEFT_OUT:
            yield TooFewBandsWarning(
                f"nbands={filling.bands} leaves out a band that would hold electrons, so the energy and the moment "
                "are not those of the ground state. Raise nbands, or leave it out."
            )
    if filling.smearing is None:
        for channels, _ in filling.reservoirs(bands.basis.spin.channels):
            energies, full = bands.eigenvalues[channels], fractions[channels] > 0.5
            if energies[full].max(initial=-np.inf) > energies[~full].min(initial=np.inf) - 1e-5:
                yield NoGapWarning(
                    "smearing=None fills whole bands, but there is no gap above them: this is a metal or an open "
                    "shell, and the result is not its ground state. Use a smearing such as ('gaussian', 0.1)."
                )
                break
    elif finite_axes(atoms).all() and (abs(fractions - np.rint(fractions)) > 0.01).any():
        yield FractionalOccupationWarning(
            "The smearing gives this molecule or atom fractional occupations, so its energy is that of an average over "
            "states. For one state, set initial moments and use a narrower smearing or none"
            + ("." if solution.plan.settings.ground_state else ", with ground_state=True.")
        )
