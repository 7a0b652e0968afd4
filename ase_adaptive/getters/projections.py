"""Projections on the atoms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from ase.calculators.calculator import InputError
from ase.units import Hartree

from ase_adaptive.getters.bands import BandGetters
from ase_adaptive.getters.populations import LowdinPopulations, ProjectedDOS, broadened
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.terms.hubbard import projection_shells


class ProjectionGetters(BandGetters):
    def get_projections(self) -> Real:
        """Each band's weight on orthogonalised atomic orbitals, with shape (spin, k, band, atom, l)."""
        view = self._view()
        with self._working():
            return view.weights.copy()

    def get_projected_dos(
        self, width: float = 0.1, window: Sequence[float | None] | None = None, npts: int = 401
    ) -> ProjectedDOS:
        """The arguments are those of ASE's ``DOS``."""
        view = self._view()
        if view.path is not None:
            raise InputError("A band path is no sampling of the zone. Use fixed_density(kpts=...) with a mesh.")
        if not width > 0:
            raise InputError("The projected DOS needs a positive width. ASE's DOS(calc, width=0) gives the total.")
        levels = self._eigenvalues(view) * Hartree - self.get_fermi_level()
        low, high = (None, None) if window is None else window
        low, high = levels.min() - 5 * width if low is None else low, levels.max() + 5 * width if high is None else high
        energies, shares = np.linspace(low, high, npts), self.get_k_point_weights()
        total = [broadened(energies, one, np.broadcast_to(shares[:, None], one.shape), width) for one in levels]
        weights = self.get_projections() * shares[:, None, None, None]
        projected = [broadened(energies, *pair, width) for pair in zip(levels, weights, strict=True)]
        symbols = self._solved.plan.atoms.get_chemical_symbols()
        return ProjectedDOS(energies, symbols, np.array(total), np.array(projected))

    def get_lowdin_populations(self) -> LowdinPopulations:
        """Electrons by spin, atom and l, with ``charges``, ``moments`` and ``spilling``."""
        with self._working() as solution:
            weights = self._derived.scf.weights
        filled = solution.state.bands.weights[..., : weights.shape[2]]
        electrons = np.einsum("skn,sknal->sal", filled, weights)
        spilling = 1 - electrons.sum() / solution.model.filling.electrons
        return LowdinPopulations(electrons, solution.model.structure.charges.copy(), float(spilling))

    def get_lowdin_charges(self) -> Real:
        return self.get_lowdin_populations().charges

    def get_lowdin_moments(self) -> Real:
        return self.get_lowdin_populations().moments

    def get_hubbard_occupations(self) -> dict[tuple[int, str], Real]:
        """From (atom, shell), such as (0, "3d"), to matrices of shape (spin, m, m) with eigenvalues from 0 to 1."""
        model, onsite = self._solved.model, self._solved.state.electrons.density.onsite
        if model.hubbard is None:
            return {}
        by_spin = [model.hubbard.site_matrices(stored * len(onsite) / 2) for stored in onsite]
        return {
            (site.atom, projection_shells(model.structure.pseudos[site.atom])[site.shell].label): np.array(matrices)
            for site, *matrices in zip(model.hubbard.sites, *by_spin, strict=True)
        }
