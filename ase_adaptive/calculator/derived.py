"""What has been derived from a converged solution, ASE's ``results`` among it."""

from functools import cached_property
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from ase_adaptive.calculator.band_view import BandView
from ase_adaptive.crystal.magnetic_group import MOMENT_TOLERANCE
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.dispersion import Correction, dispersion_correction
from ase_adaptive.planning.vacuum import separable_axes
from ase_adaptive.run.converge import converge_again
from ase_adaptive.run.solution import Solution
from ase_adaptive.scf.extrapolation import WarmStart


class Derived:
    """Owns every cache of the getters. The calculator drops it with the solution, and never pickles it."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.scf = solution, BandView(solution)
        self.path: tuple[Any, BandView] | None = None  # the last that was asked for, after its normalised form

    @cached_property
    def dispersion(self) -> Correction | None:
        plan, settings = self.solution.plan, self.solution.plan.settings
        if settings.dispersion is None:
            return None
        mine = dispersion_correction(settings.dispersion, settings.xc, plan.atoms, settings.charge, plan.threads)
        return plan.ranks.broadcast(mine)  # threaded sums differ in the last bit

    @cached_property
    def stress(self) -> Real:
        """A checkpoint has neither the stress nor the orbitals, which a step or two from its potential bring back."""
        solution = self.solution
        if not solution.has_orbitals and "stress" not in solution.computed:
            warm = WarmStart()
            warm.remember(solution.model, solution.best_potential, solution.state.electrons, solution.moments, True)
            solution.computed["stress"] = converge_again(solution, warm).stress
        return solution.stress

    @property
    def spin_axis(self) -> Real:
        """Along which spinors count as up, unless a user says otherwise: the first of the largest initial vectors."""
        moments = self.solution.plan.atoms.get_initial_magnetic_moments()
        if moments.ndim == 1 or not moments.any():
            return np.eye(3)[2]
        lengths = np.linalg.norm(moments, axis=1)
        first = np.argmax(lengths > (1 - MOMENT_TOLERANCE) * lengths.max())
        return moments[first] / lengths[first]

    def results(self, with_stress: bool, exact_fermi_level: bool) -> dict[str, Any]:
        """In eV and Å, with what the Kohn-Sham model does not give itself: dispersion, dipole and Fermi level."""
        solution, correction, atoms = self.solution, self.dispersion, self.solution.plan.atoms
        energy = correction.energy if correction else 0
        results = {
            "energy": float((solution.energy + energy) * Hartree),
            "free_energy": float((solution.state.energy + energy) * Hartree),
            **self.derivatives(with_stress),
            "magmom": solution.moments.sum(axis=0) if solution.moments.ndim > 1 else float(solution.moments.sum()),
            "magmoms": solution.moments.copy(),
        }
        if separable_axes(atoms).any():
            results["dipole"] = solution.dipole * Bohr
        results["fermi_level"] = self.scf.fermi_levels(exact_fermi_level)[1] * Hartree
        return results

    def derivatives(self, with_stress: bool) -> dict[str, Any]:
        """The forces, and the stress if it is wanted or known."""
        solution, correction = self.solution, self.dispersion
        forces, stress = (correction.forces, correction.stress) if correction else (0, 0)
        results = {"forces": (solution.forces + forces) * (Hartree / Bohr)}
        if with_stress or "stress" in solution.computed:
            results["stress"] = (self.stress + stress).flat[[0, 4, 8, 5, 2, 1]] * (Hartree / Bohr**3)
        return results
