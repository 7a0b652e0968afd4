"""Exchange and correlation, with the model core charge of Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Sites
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Contribution, Term
from ase_adaptive.terms.density_matrices import DensityMatrices
from ase_adaptive.xc import Functional
from ase_adaptive.xc.at_points import differentiate, respond
from ase_adaptive.xc.odd_extension import OddExtension

# The functional's many temporaries stay in cache for so many points.
POINTS_AT_ONCE = 16384


class ExchangeCorrelation(Term):
    """Real-space arrays here are (spin, component, point): the value, then for a GGA the gradient.

    The data sets of PAW-XML were made with no compensation charge in this term, so it is taken out of the density.
    """

    name = "exchange-correlation"

    def __init__(self, sites: Sites, functional: Functional, team: Team, matrices: DensityMatrices) -> None:
        self._grid, self._functional, self._team = sites.grid, functional, team
        if any(pseudo.core or pseudo.augmentation for pseudo in sites.structure.species):
            self._functional = OddExtension(functional)
        self._core = AtomicField(sites, lambda pseudo: pseudo.core)
        self._excluded = None if all(species.augmentation.in_xc for species in matrices.species) else matrices
        self._last: tuple[Fields, Contribution, Real] | None = None

    def evaluate(self, density: Fields) -> Contribution:
        """V = ∂e/∂ρ − ∇·∂e/∂∇ρ, the exact derivative of the sum over the grid.

        White and Bird, Phys. Rev. B 50, 4954 (1994).
        """
        return self._evaluate(density)[0]

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        with self._on_grid(self._with_core(density)) as values, self._on_grid(self._valence(change)) as changes:
            self._over_points(
                lambda some: respond(self._functional, values[..., some], changes[..., some]), values.shape[2]
            )
            return self._contribution(0.0, changes)

    def forces(self, electrons: Electrons) -> Real:
        potential = np.asarray(self.evaluate(electrons.density).potential, complex)
        forces = -self._core.gradients(potential.mean(axis=0))
        if matrices := self._excluded:
            forces += matrices.charge_gradients(electrons.density.others[matrices.name], potential, outside_xc=True)
        return forces

    def stress(self, electrons: Electrons) -> Real:
        """Dal Corso and Resta, Phys. Rev. B 50, 4327 (1994)."""
        xc, gradient_part = self._evaluate(electrons.density)
        potential = np.asarray(xc.potential, complex)
        dilution = xc.energy - self._grid.integrate(potential, self._with_core(electrons.density))
        shapes = self._core.strain_derivative(potential.mean(axis=0))
        if matrices := self._excluded:
            shapes -= matrices.charge_strain_derivative(electrons.density.others[matrices.name], potential, True)
        return (dilution * np.eye(3) - gradient_part + shapes) / self._grid.volume

    @property
    def core(self) -> Complex:
        return self._core.field

    def _with_core(self, density: Fields) -> Complex:
        """The density that the functional sees."""
        return self._valence(density) + self._core.field / len(density.smooth)

    def _valence(self, density: Fields) -> Complex:
        if matrices := self._excluded:
            return density.smooth - matrices.charge(density.others[matrices.name], outside_xc=True)
        return density.smooth

    def _evaluate(self, density: Fields) -> tuple[Contribution, Real]:
        """Also ∫ ∂e/∂∇ρ ⊗ ∇ρ. The last result is kept for the forces and the stress."""
        if self._last is not None and self._last[0] is density:
            return self._last[1:]

        def at(points: slice) -> tuple[float, Real | float]:
            energy, tensor = differentiate(self._functional, values[..., points], with_tensor=True)
            return energy.sum(), tensor

        with self._on_grid(self._with_core(density)) as values:
            parts, element = self._over_points(at, values.shape[2]), self._grid.volume / values.shape[2]
            contribution = self._contribution(float(sum(part[0] for part in parts) * element), values)
        self._last = density, contribution, sum((part[1] for part in parts), np.zeros((3, 3))) * element
        return self._last[1:]

    def _contribution(self, energy: float, derivatives: Real) -> Contribution:
        potential, matrices = self._potential(derivatives), self._excluded
        others = {matrices.name: -matrices.integrals(potential, outside_xc=True)} if matrices else {}
        return Contribution(energy, potential, others)

    @contextmanager
    def _on_grid(self, fields: Complex) -> Iterator[Real]:
        """Values and gradients, in a work array."""
        grid = self._grid
        shape = len(fields), 4 if self._functional.uses_gradient else 1, int(np.prod(grid.shape))

        def transform(index: tuple[int, ...]) -> None:
            spin, component = index
            field = fields[spin] * grid.g_vectors[component - 1] * 1j if component else fields[spin]
            values[index] = grid.to_real(field).ravel()

        with self._team.scratch.lend(shape, float) as values:
            self._team.map(transform, list(np.ndindex(values.shape[:2])))
            yield values

    def _potential(self, derivatives: Real) -> Complex:
        grid = self._grid

        def transform(index: tuple[int, ...]) -> Complex:
            field = grid.to_fourier(derivatives[index].reshape(grid.shape))
            return field * (-1j * grid.g_vectors[index[1] - 1]) if index[1] else field

        parts, components = self._team.map(transform, list(np.ndindex(derivatives.shape[:2]))), derivatives.shape[1]
        return np.array(
            [sum(parts[start + 1 : start + components], parts[start]) for start in range(0, len(parts), components)]
        )

    def _over_points(self, function: Callable[[slice], object], count: int) -> list:
        return self._team.map(
            function, [slice(start, start + POINTS_AT_ONCE) for start in range(0, count, POINTS_AT_ONCE)]
        )
