"""All getters together, and ASE's ``results``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ase.units import Bohr, Hartree

from ase_adaptive.ase_errors import ase_errors
from ase_adaptive.dispersion import Correction, dispersion_correction
from ase_adaptive.getters.base import derived_from
from ase_adaptive.getters.fields import FieldGetters
from ase_adaptive.getters.projections import ProjectionGetters
from ase_adaptive.properties.dipole import dipole_moment
from ase_adaptive.solution import Solution
from ase_adaptive.vacuum import finite_axes, vacuum_cuts

if TYPE_CHECKING:
    from ase_adaptive.getters.fixed_density import FixedDensity


class DFTGetters(ProjectionGetters, FieldGetters):
    def fixed_density(self, *, kpts: Any = None, nbands: int | None = None, **keywords: Any) -> FixedDensity:
        """A calculator for other k-points or more bands at the converged potential. This one is left as it is."""
        from ase_adaptive.getters.fixed_density import FixedDensity

        return FixedDensity(self._solved, self.parameters, kpts=kpts, nbands=nbands, **keywords)

    def get_xc_functional(self) -> str:
        return str(self.parameters["xc"])

    def get_dispersion_energy(self) -> float:
        """The part of the energy that ``dispersion`` adds."""
        correction = self._dispersion()
        return 0.0 if correction is None else correction.energy * Hartree

    def _fill_results(self, solution: Solution, with_stress: bool, properties: Sequence[str]) -> None:
        """``results``, with what the Kohn-Sham model does not give itself: dispersion, dipole and bands."""
        correction, atoms = self._dispersion(solution), solution.plan.atoms
        energy, forces, stress = (correction.energy, correction.forces, correction.stress) if correction else (0, 0, 0)
        self.results = results = {
            "energy": float((solution.energy + energy) * Hartree),
            "free_energy": float((solution.state.energy + energy) * Hartree),
            "forces": (solution.forces + forces) * (Hartree / Bohr),
            "magmom": float(solution.moments.sum()),
            "magmoms": solution.moments.copy(),
        }
        if with_stress or "stress" in solution.known:
            results["stress"] = (solution.stress + stress).flat[[0, 4, 8, 5, 2, 1]] * (Hartree / Bohr**3)
        if (open_axes := finite_axes(atoms)).any():
            model, density = solution.model, solution.state.electrons.density.total
            cuts = vacuum_cuts(atoms)
            results["dipole"] = dipole_moment(model.structure, model.basis.grid, density, open_axes, cuts) * Bohr
        results["fermi_level"] = derived_from(solution).scf.fermi_levels("fermi_level" in properties)[1] * Hartree
        if {"eigenvalues", "occupations", "ibz_kpoints", "kpoint_weights"}.intersection(properties):
            results.update(self._outputmixin_get_results())

    def _dispersion(self, solution: Solution | None = None) -> Correction | None:
        solution = solution or self._solved
        plan, derived = solution.plan, derived_from(solution)
        settings = plan.settings
        if settings.dispersion is not None and derived.dispersion is None:
            with ase_errors():
                mine = dispersion_correction(
                    settings.dispersion, settings.xc, plan.atoms, settings.charge, plan.threads
                )
            derived.dispersion = plan.ranks.broadcast(mine)  # threaded sums differ in the last bit
        return derived.dispersion
