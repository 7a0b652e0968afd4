"""The bands of a solution at the k-points that a user chose, computed on demand. Hartree and Bohr."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ase_adaptive.crystal.kpoints import Mesh
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.sampling import MeshChoice, PointList, resolve_kpts
from ase_adaptive.properties.fermi_levels import common_level, fermi_levels, lies_in_gap, occupations_at
from ase_adaptive.properties.hybrid_spectrum import HybridSpectrum
from ase_adaptive.properties.projections import Projections, lowdin_projections
from ase_adaptive.properties.spectrum import Spectrum
from ase_adaptive.properties.spin_expectations import spin_expectations
from ase_adaptive.run.solution import Solution
from ase_adaptive.xc.hybrids import is_hybrid

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath

# Away from the SCF's k-points there are at least this many empty bands, unless nbands says otherwise.
EMPTY_BANDS = 4


class BandView:
    def __init__(self, solution: Solution, kpts: Any = None, nbands: int | None = None, symmetry: bool = True) -> None:
        """With no ``kpts``, those of the SCF."""
        model, state = solution.model, solution.state
        self._filling, self._scf_bands = model.filling, state.bands
        self.on_scf_points = kpts is None and (symmetry or model.symmetry.is_trivial)
        self.path: BandPath | None = None
        count = nbands or model.filling.bands
        if self.on_scf_points:
            self.spectrum = _for_functional(Spectrum.of_state(model, state, count or state.bands.count), solution)
            return
        choice = solution.plan.choices.kpts if kpts is None else resolve_kpts(kpts, solution.plan.atoms)
        points: Mesh | Real
        if isinstance(choice, MeshChoice):
            points = Mesh(choice.size, choice.offset)
        elif isinstance(choice, PointList):
            points = choice.points
        else:
            self.path, points = choice.path, np.array(choice.path.kpts)
        count = count or usual_count(solution)
        self.spectrum = _for_functional(Spectrum.elsewhere(model, state, points, count, symmetry), solution)

    @cached_property
    def projections(self) -> Projections:
        return lowdin_projections(self.spectrum)

    @cached_property
    def spins(self) -> Real:
        return spin_expectations(self.spectrum)

    @cached_property
    def has_gap(self) -> bool:
        return lies_in_gap(self._filling, self._scf_bands.occupations)

    def fractions(self, levels: Callable[[], Real]) -> Real:
        """Occupations from 0 to 1. The Fermi levels are asked for only away from the SCF's k-points."""
        if not self.on_scf_points:
            return occupations_at(self._filling, levels(), self.spectrum.eigenvalues)
        fractions = self._scf_bands.occupations.fractions[..., : self.spectrum.count]
        return np.pad(fractions, ((0, 0), (0, 0), (0, self.spectrum.count - fractions.shape[2])))

    def fermi_levels(self, converge: bool = True) -> tuple[Real, float]:
        """Of a view at the SCF's k-points: one for each spin, and one for both.

        Unless ``converge``, the far edge of a gap may be as inexact as the SCF left it.
        """
        occupations = self._scf_bands.occupations
        if self.has_gap and (converge or self.spectrum.is_solved):
            eigenvalues = self.spectrum.eigenvalues
        else:
            eigenvalues = self._scf_bands.eigenvalues[..., : self.spectrum.count]
        levels = fermi_levels(self._filling, occupations, eigenvalues)
        return levels, common_level(levels, occupations, eigenvalues)


def usual_count(solution: Solution) -> int:
    """Of the bands at k-points that a user chose."""
    filling = solution.model.filling
    return max(solution.state.bands.count, (math.ceil(filling.electrons / 2) + EMPTY_BANDS) * filling.components)


def _for_functional(spectrum: Spectrum, solution: Solution) -> Spectrum:
    if is_hybrid(solution.plan.settings.xc):
        return HybridSpectrum.of(spectrum, solution.state if solution.has_orbitals else None)
    return spectrum
