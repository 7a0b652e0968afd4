"""A functional on arrays of shape (row, component, point): the density, then for a GGA its gradient, and then τ."""

import numpy as np

from ase_adaptive.jit import can_compile
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import VECTOR_ROWS
from ase_adaptive.xc import noncollinear
from ase_adaptive.xc.builtin import BuiltIn
from ase_adaptive.xc.functional import Functional
from ase_adaptive.xc.odd_extension import OddExtension

GRADIENT, TAU = slice(1, 4), 4


def component_count(functional: Functional) -> int:
    return 1 + 3 * functional.uses_gradient + functional.uses_tau


def differentiate(functional: Functional, rho: Real, with_tensor: bool = False) -> tuple[Real, Real | float]:
    """Overwrite the array with e's derivative by each entry. Returns e at each point, and if asked Σ ∂e/∂∇ρ ⊗ ∇ρ."""
    if len(rho) == VECTOR_ROWS:
        return noncollinear.differentiate(functional, rho, with_tensor)
    result, tensor = functional.evaluate(rho[:, 0], _contracted(rho, rho), _tau(rho)), 0.0
    if result.d_sigma is not None:
        flux = _flux(result.d_sigma, rho)
        if with_tensor:
            tensor = np.vecdot(flux[:, :, None], rho[:, None, GRADIENT]).sum(axis=0)
        rho[:, GRADIENT] = flux
    if result.d_tau is not None:
        rho[:, TAU] = result.d_tau
    rho[:, 0] = result.d_rho
    return result.energy, tensor


def differentiate_many(functional: Functional, rho: Real) -> tuple[Real, Real | float]:
    """The same with the tensor, by a compiled kernel if there can be one. It is for work that repays compiling."""
    inner = functional.functional if isinstance(functional, OddExtension) else functional
    if not (isinstance(inner, BuiltIn) and len(rho) < VECTOR_ROWS and can_compile()):
        return differentiate(functional, rho, with_tensor=True)
    from ase_adaptive.xc import compiled

    return compiled.differentiate(inner, inner is not functional, rho)


def respond(functional: Functional, rho: Real, delta: Real) -> None:
    """Overwrite a change of the density with the changes of e's derivatives that it causes."""
    if len(rho) == VECTOR_ROWS:
        noncollinear.respond(functional, rho, delta)
        return
    sigma, half = _contracted(rho, rho), _contracted(rho, delta)
    tau, delta_sigma = _tau(rho), None if half is None else 2 * half
    d_rho, d_sigma, d_tau = functional.response(rho[:, 0], sigma, delta[:, 0], delta_sigma, tau, _tau(delta))
    if d_sigma is not None:
        delta[:, GRADIENT] = _flux(d_sigma, rho) + _flux(functional.evaluate(rho[:, 0], sigma, tau).d_sigma, delta)
    if d_tau is not None:
        delta[:, TAU] = d_tau
    delta[:, 0] = d_rho


def _tau(rho: Real) -> Real | None:
    return rho[:, TAU] if rho.shape[1] > TAU else None


def _contracted(a: Real, b: Real) -> Real | None:
    """∇a·∇b in libxc's order of the spins, symmetric in a and b; None without gradients."""
    if a.shape[1] == 1:
        return None

    def dot(s: int, t: int) -> Real:
        return np.einsum("ap,ap->p", a[s, GRADIENT], b[t, GRADIENT])

    if len(a) == 1:
        return dot(0, 0)[None]
    return np.array([dot(0, 0), dot(0, 1) if a is b else (dot(0, 1) + dot(1, 0)) / 2, dot(1, 1)])


def _flux(d_sigma: Real | None, rho: Real) -> Real:
    """∂e/∂∇ρ for each spin."""
    assert d_sigma is not None
    flux = 2 * d_sigma[::2, None] * rho[:, GRADIENT]
    return flux if len(rho) == 1 else flux + d_sigma[1] * rho[::-1, GRADIENT]
