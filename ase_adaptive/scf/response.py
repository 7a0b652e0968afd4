"""A model of how the electrons respond, made from the current orbitals. It tells metal, insulator and vacuum apart.

For each spin, with D the local density of states at the Fermi level and p a local polarisability,

    −χ₀ = L D L − F ∇·p∇ F,

less the shift of the Fermi level that keeps the electrons. L and F are low-pass filters. The first part is that of
Herbst and Levitt, J. Phys.: Condens. Matter 33, 085503 (2021). The second is the f-sum rule with a single pole.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.basis.kernels.base import Filter
from ase_adaptive.basis.multiplier import Multiplier
from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.smearing import Smearing
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Complex, Integers, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.open_shells import OpenShells
from ase_adaptive.xc import get_functional

# Screening has died out by this wave number.
RESPONSE_RADIUS = 5.0
# The states at the Fermi level cannot follow a potential that varies faster than this: about 2k_F.
METAL_WAVE_NUMBER = 2.5
# A narrower smearing would make D a lottery of the few levels that a mesh has near the Fermi level.
LEAST_WIDTH = 0.01
# A level is taken to be this far at least from the empty ones that it couples to: nearer ones belong to D.
LEAST_GAP, GAP_OFFSET = 0.1, 0.03
POLARISABILITY_SHARE = 0.8
# p costs as much as a density and hardly changes, so it is kept until an atom has moved this far.
POLARISABILITY_RANGE = 0.2
# The kernel of the LDA stands in for any functional's; a GGA's is a little stronger.
XC_SHARE = 1.2
# That kernel diverges in the vacuum, so it is frozen under this density.
LEAST_DENSITY = 2e-3


@dataclass(frozen=True)
class Polarisability:
    values: Real  # p = Σ f |ψ|² / Δ² on the coarse grid, with Δ the distance from a level to the first empty one
    squared_gap: float  # the mean Δ²
    positions: Real  # of the atoms

    def serves(self, structure: Structure) -> bool:
        return bool(
            abs(nearest_image(structure.positions - self.positions) @ structure.cell).max() < POLARISABILITY_RANGE
        )


def response_grid(model: Model) -> Grid:
    return model.basis.grid.coarser(RESPONSE_RADIUS)


def resolved_entries(model: Model, coarse: Grid) -> Integers:
    """Those of a flat vector that belong to the coarse grid or to a component beside the density."""
    entries = np.arange(len(model.layout.zeros()))
    smooth, *others = (entries[where] for where in model.layout.slices.values())
    return np.concatenate([smooth.reshape(model.basis.spins, -1)[:, : 2 * len(coarse)].ravel(), *others])


def local_density_of_states(model: Model, bands: Bands, coarse: Grid) -> Real:
    """At the Fermi level, for each spin."""
    smearing, basis = model.filling.smearing, bands.basis
    if smearing is not None:
        smearing = smearing if smearing.width >= LEAST_WIDTH else Smearing(LEAST_WIDTH)
        peak = smearing.peak((bands.eigenvalues - bands.occupations.fermi_levels[:, None, None]) / smearing.width)
        weights = np.where(peak > 1e-3, peak, 0) / smearing.width * basis.kpoints.weights[:, None] * (2 / basis.spins)
        if weights.any():
            return local_means(model.weighted_density(bands, weights), basis.grid, coarse, basis.team)
    return np.zeros((basis.spins, *coarse.shape))


def local_polarisability(model: Model, bands: Bands, coarse: Grid) -> Polarisability:
    empty = np.where(bands.occupations.fractions < 0.5, bands.eigenvalues, bands.eigenvalues[..., -1:])
    gaps = np.maximum(empty.min(axis=2, keepdims=True) - bands.eigenvalues, LEAST_GAP) + GAP_OFFSET
    weights = np.where(bands.occupations.fractions > 0.01, bands.weights, 0) / gaps**2
    values = local_means(model.weighted_density(bands, weights), bands.basis.grid, coarse, bands.basis.team)
    return Polarisability(values, float(model.filling.electrons / max(weights.sum(), 1e-10)), model.structure.positions)


def local_means(fields: Complex, fine: Grid, coarse: Grid, team: Team | None = None) -> Real:
    """Positive fields on the coarse grid. Cutting off the Fourier series instead would ring far into the vacuum."""
    result = np.zeros((len(fields), *coarse.shape))
    for spin, field in enumerate(fields):
        values = fine.to_real(field, team=team)
        for few, many in zip(coarse.shape, fine.shape, strict=True):
            distances = abs((np.arange(many)[:, None] / many - np.arange(few) / few + 0.5) % 1 - 0.5)
            tent = np.maximum(1 - distances * min(few, many), 0)
            values = np.tensordot(values, tent / tent.sum(axis=0), axes=(0, 0))
        result[spin] = np.maximum(values, 0)
    return result


class LocalResponse:
    def __init__(self, model: Model, state: State, coarse: Grid, polarisability: Polarisability) -> None:
        self._grid, self._spins = coarse, model.basis.spins
        self._reservoirs = [channels for channels, _ in model.filling.reservoirs(self._spins)]
        self._team, multiplier = model.basis.team, partial(Multiplier, coarse, compiled=model.basis.is_compiled)
        states = local_density_of_states(model, state.bands, coarse)
        metal = Filter(1 / np.sqrt(1 + (coarse.g2 / METAL_WAVE_NUMBER**2) ** 2))
        self._states = np.array([coarse.to_fourier(of_spin) for of_spin in states]) * metal.values
        gradient = coarse.g_vectors / np.sqrt(1 + coarse.g2**2 / (4 * polarisability.squared_gap))
        self._metal = [(spin, multiplier(of_spin), metal) for spin, of_spin in enumerate(states) if states.any()]
        self._dielectric = [
            (spin, of_spin, Filter(component, imaginary=True))
            for spin, of_spin in enumerate(map(multiplier, POLARISABILITY_SHARE * polarisability.values))
            for component in gradient
        ]
        self._components, self._layout = model.components, replace(model.layout, waves=len(coarse))

        # The augmentation charge counts here even where the functional does not see it, in place of the on-site kernel.
        density = local_means(
            state.electrons.density.smooth + model.xc.core / self._spins, model.basis.grid, coarse, self._team
        )
        has_paw = any(species.augmentation.waves for species in model.matrices.species)
        self._shells = OpenShells(model.matrices, coarse) if has_paw else None
        rho = np.maximum(density, LEAST_DENSITY / self._spins).reshape(self._spins, -1)
        columns = [
            get_functional("LDA").response(rho, None, unit[:, None] + 0 * rho, None)[0] for unit in np.eye(self._spins)
        ]
        self._xc = [list(map(multiplier, row)) for row in XC_SHARE * np.reshape(columns, (self._spins, *density.shape))]

    def screening(self, potential: Real) -> Real:
        smooth, others = self._parts(potential)
        if self._shells:
            smooth = smooth + self._shells.potential(others[self._shells.name])
        terms, result = self._metal + self._dielectric, np.zeros_like(smooth)
        parts = self._team.map(lambda term: term[1].apply(smooth[term[0]], term[2], self._team.scratch), terms)
        for (spin, _, _), part in zip(terms, parts, strict=True):
            result[spin] += part
        for channels in self._reservoirs:  # the Fermi level moves until no charge is left over
            if total := self._states[channels, 0].real.sum():
                result[channels] -= self._states[channels] * (result[channels, 0].real.sum() / total)
        pushed_out = {part.name: part.model_screening(others[part.name]) for part in self._components}
        if self._shells:
            pushed_out[self._shells.name] += self._shells.matrices(result)
        return Fields(result, pushed_out).flat()

    def kernel(self, density: Real) -> Real:
        (smooth, others), pairs = self._parts(density), list(np.ndindex(self._spins, self._spins))
        xc = self._team.map(
            lambda pair: self._xc[pair[0]][pair[1]].apply(smooth[pair[1]], None, self._team.scratch), pairs
        )
        result = np.reshape(xc, (self._spins, *smooth.shape)).sum(axis=1) + self._grid.coulomb * smooth.sum(axis=0)
        return Fields(result, {part.name: part.model_kernel(others[part.name]) for part in self._components}).flat()

    def _parts(self, vector: Real) -> tuple[Complex, Mapping[str, Real]]:
        fields = self._layout.split(vector)
        return fields.smooth, fields.others
