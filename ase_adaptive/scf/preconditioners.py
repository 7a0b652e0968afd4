"""Approximations P⁻¹ to (1 − K χ₀)⁻¹ that treat the charge only, and pass the spin and the mean unchanged."""

from collections.abc import Callable

import numpy as np

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.scf.algorithms.protocol import Linear
from ase_adaptive.scf.response.local import local_density_of_states

KERKER_WAVE_NUMBER = 0.8
# The states at the Fermi level screen no shorter waves than this.
LDOS_RADIUS = 5.0


def identity(model: Model, state: State) -> Linear:
    return lambda residual: residual


def kerker(model: Model, state: State) -> Linear:
    """G² / (G² + k²). Kerker, Phys. Rev. B 23, 3082 (1981)."""
    screened = -(KERKER_WAVE_NUMBER**2) / (model.basis.grid.g2 + KERKER_WAVE_NUMBER**2)
    screened[0] = 0

    def precondition(residual: Real) -> Real:
        fields = model.layout.split(residual)
        return Fields(fields.smooth + screened * fields.smooth.mean(axis=0), fields.others).flat()

    return precondition


def ldos(model: Model, state: State) -> Linear:
    """χ₀v = −Dv + D ∫Dv / ∫D, with D the local density of states at the Fermi level.

    Herbst and Levitt, J. Phys.: Condens. Matter 33, 085503 (2021). δV = R + u, where −∇²u/4π − χ₀u = χ₀R.
    """
    grid = model.basis.grid.coarser(LDOS_RADIUS)
    states = local_density_of_states(model, state.bands, grid)
    total = states.sum(axis=0)
    if total.mean() < 1e-10:
        return identity(model, state)

    def screening(density_of_states: Real, potential: Complex) -> Complex:
        """−χ₀v for one potential, without the mean, which the Fermi level takes up."""
        product = density_of_states * grid.to_real(potential)
        return grid.to_fourier(product - total * (product.sum() / total.sum()))

    def precondition(residual: Real) -> Real:
        result = residual.copy()
        smooth = model.layout.split(result).smooth[:, : len(grid)]
        source = -sum(screening(*pair) for pair in zip(states, smooth, strict=True))
        inverse_diagonal = np.where(grid.g2 > 0, 1 / (grid.g2 / (4 * np.pi) + total.mean()), 0)
        smooth += _conjugate_gradients(
            lambda u: grid.g2 / (4 * np.pi) * u + screening(total, u), np.asarray(source), inverse_diagonal
        )
        return result

    return precondition


def _conjugate_gradients(operator: Callable[[Complex], Complex], source: Complex, inverse_diagonal: Real) -> Complex:
    solution, remainder, direction = np.zeros_like(source), source, inverse_diagonal * source
    size = first = np.vdot(remainder, direction).real
    for _ in range(200):
        if size <= 1e-10 * first:
            break
        image = operator(direction)
        step = size / np.vdot(direction, image).real
        solution, remainder = solution + step * direction, remainder - step * image
        size, previous = np.vdot(remainder, inverse_diagonal * remainder).real, size
        direction = inverse_diagonal * remainder + size / previous * direction
    return solution


PRECONDITIONERS: dict[str, Callable[[Model, State], Linear]] = {"none": identity, "kerker": kerker, "ldos": ldos}
