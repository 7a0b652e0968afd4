"""The screening by diffuse electrons, from local quantities. It tells metal, insulator and vacuum apart.

For each spin, with D the local density of states at the Fermi level and p a local polarisability,

    −χ₀ = L D L − F ∇·p∇ F,

less the shift of the Fermi level that keeps the electrons. L and F are low-pass filters. The first part is that of
Herbst and Levitt, J. Phys.: Condens. Matter 33, 085503 (2021). The second is the f-sum rule with a single pole.
For spinors, D and p are matrices in spin, which act from both sides.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.basis.kernels.base import Filter
from ase_adaptive.basis.multiplier import MatrixMultiplier, multiplied
from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.smearing import Smearing
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.numerics.pauli import anticommutator, clipped
from ase_adaptive.runtime.threads import Team

# The states at the Fermi level cannot follow a potential that varies faster than this: about 2k_F.
METAL_WAVE_NUMBER = 2.5
# A narrower smearing would make D a lottery of the few levels that a mesh has near the Fermi level.
LEAST_WIDTH = 0.01
# A level is taken to be this far at least from the empty ones that it couples to: nearer ones belong to D.
LEAST_GAP, GAP_OFFSET = 0.1, 0.03
POLARISABILITY_SHARE = 0.6
# p costs as much as a density and hardly changes, so it is kept until an atom has moved this far.
POLARISABILITY_RANGE = 0.2
# So few levels at the Fermi energy have no transitions among them to speak of: a molecule is no metal.
FEW_LEVELS = 4.0
# The shells answer for a band as far as it is compact. It keeps a power of the rest in D, and loses this share in p.
DIFFUSE_POWER, COMPACT_LOSS = 4, 0.7


@dataclass(frozen=True)
class Polarisability:
    values: Real  # p = Σ f |ψ|² / Δ² on the coarse grid, with Δ the distance from a level to the first empty one
    squared_gap: float  # the mean Δ²
    positions: Real  # of the atoms

    def serves(self, structure: Structure) -> bool:
        return bool(
            abs(nearest_image(structure.positions - self.positions) @ structure.cell).max() < POLARISABILITY_RANGE
        )


def local_density_of_states(model: Model, bands: Bands, coarse: Grid, compact: Real | None = None) -> Real:
    """At the Fermi level, in rows. Given each band's ``compact`` share, only what the local model is to cover."""
    smearing, basis = model.filling.smearing, bands.basis
    if smearing is not None:
        smearing = smearing if smearing.width >= LEAST_WIDTH else Smearing(LEAST_WIDTH)
        peak = smearing.peak(bands.heights / smearing.width)
        weights = np.where(peak > 1e-3, peak, 0) / smearing.width * basis.kpoints.weights[:, None] * basis.spin.capacity
        if weights.any() and compact is not None:
            count = weights.sum() ** 2 / (weights**2).sum()
            weights *= (1 - compact) ** DIFFUSE_POWER * count**2 / (count**2 + FEW_LEVELS**2)
        if weights.any():
            return local_means(model.weighted_density(bands, weights), basis.grid, coarse, basis.team)
    return np.zeros((basis.spin.densities, *coarse.shape))


def local_polarisability(model: Model, bands: Bands, coarse: Grid, compact: Real) -> Polarisability:
    empty = np.where(bands.occupations.fractions < 0.5, bands.eigenvalues, bands.eigenvalues[..., -1:])
    gaps = np.maximum(empty.min(axis=2, keepdims=True) - bands.eigenvalues, LEAST_GAP) + GAP_OFFSET
    weights = np.where(bands.occupations.fractions > 0.01, bands.weights, 0) / gaps**2
    values = local_means(
        model.weighted_density(bands, (1 - COMPACT_LOSS * compact) * weights),
        bands.basis.grid,
        coarse,
        bands.basis.team,
    )
    return Polarisability(values, float(model.filling.electrons / max(weights.sum(), 1e-10)), model.structure.positions)


def local_means(fields: Complex, fine: Grid, coarse: Grid, team: Team | None = None) -> Real:
    """Positive fields on the coarse grid. Cutting off the Fourier series instead would ring far into the vacuum."""
    result = np.zeros((len(fields), *coarse.shape))
    for row, field in enumerate(fields):
        values = fine.to_real(field, team=team)
        for few, many in zip(coarse.shape, fine.shape, strict=True):
            distances = abs((np.arange(many)[:, None] / many - np.arange(few) / few + 0.5) % 1 - 0.5)
            tent = np.maximum(1 - distances * min(few, many), 0)
            values = np.tensordot(values, tent / tent.sum(axis=0), axes=(0, 0))
        result[row] = values
    return clipped(result)


class LocalScreening:
    def __init__(self, model: Model, bands: Bands, coarse: Grid, polarisability: Polarisability, compact: Real) -> None:
        self._reservoirs = [channels for channels, _ in model.filling.reservoirs(model.basis.spin.channels)]
        self._team, multiplier = model.basis.team, partial(MatrixMultiplier, coarse, compiled=model.basis.is_compiled)
        states = local_density_of_states(model, bands, coarse, compact)
        metal = Filter(1 / np.sqrt(1 + (coarse.g2 / METAL_WAVE_NUMBER**2) ** 2))
        self._states = np.array([coarse.to_fourier(row) for row in states]) * metal.values
        gradient = coarse.g_vectors / np.sqrt(1 + coarse.g2**2 / (4 * polarisability.squared_gap))
        dielectric = multiplier(anticommutator(POLARISABILITY_SHARE * polarisability.values))
        self._terms = [(multiplier(anticommutator(states)), metal)]
        self._terms += [(dielectric, Filter(component, imaginary=True)) for component in gradient]

    def screening(self, potential: Complex) -> Complex:
        result = multiplied(self._terms, potential, self._team)
        for channels in self._reservoirs:  # the Fermi level moves until no charge is left over
            if total := self._states[channels, 0].real.sum():
                result[channels] -= self._states[channels] * (result[channels, 0].real.sum() / total)
        return result
