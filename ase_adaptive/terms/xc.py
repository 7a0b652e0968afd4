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
from ase_adaptive.xc import Functional
from ase_adaptive.xc.odd_extension import OddExtension

# The functional's many temporaries stay in cache for so many points.
POINTS_AT_ONCE = 16384


class ExchangeCorrelation(Term):
    """Real-space arrays here are (spin, component, point): the value, then for a GGA the gradient."""

    name = "exchange-correlation"

    def __init__(self, sites: Sites, functional: Functional, team: Team) -> None:
        self._grid, self._functional, self._team = sites.grid, functional, team
        if any(pseudo.core for pseudo in sites.structure.species):
            self._functional = OddExtension(functional)
        self._core = AtomicField(sites, lambda pseudo: pseudo.core)
        self._last: tuple[Fields, Contribution, Real] | None = None

    def evaluate(self, density: Fields) -> Contribution:
        """V = ∂e/∂ρ − ∇·∂e/∂∇ρ, the exact derivative of the sum over the grid.

        White and Bird, Phys. Rev. B 50, 4954 (1994).
        """
        return self._evaluate(density)[0]

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        def respond(points: slice) -> None:
            rho, delta = values[..., points], changes[..., points]
            sigma, half = _contracted(rho, rho), _contracted(rho, delta)
            delta_sigma = None if half is None else 2 * half
            d_rho, d_sigma = self._functional.response(rho[:, 0], sigma, delta[:, 0], delta_sigma)
            if d_sigma is not None:
                delta[:, 1:] = _flux(d_sigma, rho) + _flux(self._functional.evaluate(rho[:, 0], sigma).d_sigma, delta)
            delta[:, 0] = d_rho

        with self._on_grid(self.with_core(density)) as values, self._on_grid(change.smooth) as changes:
            self._over_points(respond, values.shape[2])
            return Contribution(potential=self._potential(changes))

    def forces(self, electrons: Electrons) -> Real | float:
        if not self._core.field.any():
            return 0.0
        return -self._core.gradients(np.mean(self.evaluate(electrons.density).potential, axis=0))

    def stress(self, electrons: Electrons) -> Real:
        """Dal Corso and Resta, Phys. Rev. B 50, 4327 (1994)."""
        xc, gradient_part = self._evaluate(electrons.density)
        potential = np.asarray(xc.potential, complex)
        dilution = xc.energy - self._grid.integrate(potential, self.with_core(electrons.density))
        core = self._core.strain_derivative(potential.mean(axis=0))
        return (dilution * np.eye(3) - gradient_part + core) / self._grid.volume

    def _evaluate(self, density: Fields) -> tuple[Contribution, Real]:
        """Also ∫ ∂e/∂∇ρ ⊗ ∇ρ. The last result is kept for the forces and the stress."""
        if self._last is not None and self._last[0] is density:
            return self._last[1:]

        def differentiate(points: slice) -> tuple[float, Real | float]:
            rho, tensor = values[..., points], 0.0
            result = self._functional.evaluate(rho[:, 0], _contracted(rho, rho))
            if result.d_sigma is not None:
                flux = _flux(result.d_sigma, rho)
                tensor = np.vecdot(flux[:, :, None], rho[:, None, 1:]).sum(axis=0)
                rho[:, 1:] = flux
            rho[:, 0] = result.d_rho
            return result.energy.sum(), tensor

        with self._on_grid(self.with_core(density)) as values:
            parts, element = self._over_points(differentiate, values.shape[2]), self._grid.volume / values.shape[2]
            contribution = Contribution(float(sum(part[0] for part in parts) * element), self._potential(values))
        self._last = density, contribution, sum((part[1] for part in parts), np.zeros((3, 3))) * element
        return self._last[1:]

    def with_core(self, density: Fields) -> Complex:
        return density.smooth + self._core.field / len(density.smooth)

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


def _contracted(a: Real, b: Real) -> Real | None:
    """∇a·∇b in libxc's order of the spins, symmetric in a and b; None without gradients."""
    if a.shape[1] == 1:
        return None

    def dot(s: int, t: int) -> Real:
        return np.einsum("ap,ap->p", a[s, 1:], b[t, 1:])

    if len(a) == 1:
        return dot(0, 0)[None]
    return np.array([dot(0, 0), dot(0, 1) if a is b else (dot(0, 1) + dot(1, 0)) / 2, dot(1, 1)])


def _flux(d_sigma: Real | None, rho: Real) -> Real:
    """∂e/∂∇ρ for each spin."""
    assert d_sigma is not None
    flux = 2 * d_sigma[::2, None] * rho[:, 1:]
    return flux if len(rho) == 1 else flux + d_sigma[1] * rho[::-1, 1:]
