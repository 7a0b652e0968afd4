"""The Kohn-Sham equations of a spherical, unpolarised pseudo-atom.

u = rR is expanded in sines of asinh(r / a), which resolve a hard core and a long tail with a few dozen functions.
Every integrand is even in r, so the midpoint rule on a uniform mesh converges faster than any power.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ase_adaptive.errors import NumericalFailure
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import reduced_bessel
from ase_adaptive.pseudo.base import Pseudopotential, RadialFunction
from ase_adaptive.pseudo.elements import Shell
from ase_adaptive.xc import get_functional

STEP = 0.03
BOX_RADIUS = 21.0
RADII = (np.arange(round(BOX_RADIUS / STEP)) + 0.5) * STEP
BASIS_SIZE = 44
# The basis is uniform inside this radius and logarithmic outside.
MAP_RADIUS = 0.7
# Short-ranged functions come back from reciprocal space on this mesh, whose images start at 2π/Δq − range.
SHORT_RANGE = 9.0
WAVE_NUMBER_STEP = 0.3
WAVE_NUMBERS = np.arange(WAVE_NUMBER_STEP / 2, 56.0, WAVE_NUMBER_STEP)
# The electrons that may still be misplaced at self-consistency.
TOLERANCE = 1e-5
MAX_ITERATIONS = 100
MIXING = 0.5
MIXING_HISTORY = 6


@dataclass(frozen=True, eq=False)
class State:
    """A shell, its eigenvalue, and u = rR on RADII."""

    shell: Shell
    energy: float
    u: Real


def self_consistent_states(pseudo: Pseudopotential, shells: Sequence[Shell]) -> list[State]:
    """Anderson's iteration on 4πr²ρ. Anderson, J. ACM 12, 547 (1965)."""
    hamiltonian = RadialHamiltonian(pseudo, shells)
    # Start from a shell of charge whose size shrinks as the valence grows.
    charge = RADII**2 * np.exp(-RADII * math.sqrt(1 + pseudo.valence))
    charge *= pseudo.valence / (STEP * charge.sum())
    inputs: list[Real] = []
    residuals: list[Real] = []
    for _ in range(MAX_ITERATIONS):
        states = hamiltonian.states(charge)
        residual = radial_charge(states) - charge
        if STEP * np.abs(residual).sum() < TOLERANCE:
            return states
        inputs, residuals = [*inputs[-MIXING_HISTORY:], charge], [*residuals[-MIXING_HISTORY:], residual]
        input_steps, residual_steps = np.diff(inputs, axis=0).T, np.diff(residuals, axis=0).T
        weights = np.linalg.lstsq(residual_steps, residual, rcond=1e-8)[0]
        charge = charge - input_steps @ weights + MIXING * (residual - residual_steps @ weights)
    raise NumericalFailure(f"no convergence in {MAX_ITERATIONS} iterations")


def radial_charge(states: Sequence[State]) -> Real:
    """4πr²ρ."""
    return np.sum([state.shell.occupation * state.u**2 for state in states], axis=0)


class RadialHamiltonian:
    """The radial Hamiltonians of a pseudopotential, for the angular momenta of `shells`."""

    def __init__(self, pseudo: Pseudopotential, shells: Sequence[Shell]) -> None:
        self._shells = shells
        self._functional = get_functional("LDA" if pseudo.functional == "LDA" else "PBE")
        self._core = 0.0 if pseudo.core is None else _in_real_space(pseudo.core)
        self._local = _in_real_space(pseudo.local) - pseudo.valence * smeared_coulomb(RADII, pseudo.local_width)
        self._fixed = {l: _kinetic_and_nonlocal(pseudo, l) for l in {shell.l for shell in shells}}

    def states(self, charge: Real) -> list[State]:
        """The states in the field of `charge` = 4πr²ρ. The k-th shell of an l is its k-th eigenstate."""
        density = charge / (4 * np.pi * RADII**2)
        potential = self._local + hartree_potential(charge) + self._xc_potential(density + self._core)
        states = []
        for l, fixed in self._fixed.items():
            basis = _basis(l % 2)[0]
            energies, vectors = np.linalg.eigh(fixed + basis.T @ (basis * (STEP * potential)[:, None]))
            for k, shell in enumerate(shell for shell in self._shells if shell.l == l):
                u = basis @ vectors[:, k]
                states.append(State(shell, float(energies[k]), u * np.sign(u @ RADII)))
        return states

    def _xc_potential(self, density: Real) -> Real:
        """V = ∂e/∂ρ − ∇·(2 ∂e/∂σ ∇ρ), σ = |∇ρ|²."""
        density = np.maximum(density, 0.0)
        gradient = _derivative(density, parity=1)
        point = self._functional.evaluate(density[None], gradient[None] ** 2)
        if point.d_sigma is None:
            return point.d_rho[0]
        # Where there is next to no density, the gradient term is only amplified noise.
        flux = 2 * point.d_sigma[0] * gradient * density / (density + 1e-7)
        return point.d_rho[0] - _derivative(flux, parity=-1) - 2 * flux / RADII


def smeared_coulomb(r: Real, width: float) -> Real:
    """erf(r / √2 width) / r, the potential of a Gaussian unit charge."""
    x = np.maximum(r, 1e-30) / (math.sqrt(2) * width)
    return np.array([math.erf(value) for value in x.tolist()]) / (x * math.sqrt(2) * width)


def hartree_potential(charge: Real) -> Real:
    """∫ charge(r') / max(r, r') dr', with the Euler-Maclaurin correction for the kink at r' = r."""
    inside = np.cumsum(charge) / RADII
    outside = np.cumsum((charge / RADII)[::-1])[::-1] - charge / RADII
    return STEP * (inside + outside) - STEP**2 / 12 * charge / RADII**2


def _derivative(f: Real, parity: int) -> Real:
    """Five-point derivative of a function that is even (1) or odd (−1) in r."""
    f = np.concatenate([parity * f[1::-1], f, [f[-1], f[-1]]])
    return (8 * (f[3:-1] - f[1:-3]) - (f[4:] - f[:-4])) / (12 * STEP)


@cache
def _basis(odd_l: int) -> tuple[Real, Real]:
    """Orthonormal functions with the parity of r^(l+1), as columns, and their derivatives."""
    r = RADII[:, None]
    stretch = np.hypot(r, MAP_RADIUS)
    k = np.arange(1, BASIS_SIZE + 1) * np.pi / math.asinh(BOX_RADIUS / MAP_RADIUS)
    phase = k * np.arcsinh(r / MAP_RADIUS)
    values, slopes = np.sin(phase), np.cos(phase) * k / stretch
    if odd_l:
        values, slopes = values * r / stretch, slopes * r / stretch + values * MAP_RADIUS**2 / stretch**3
    orthonormalise = np.linalg.inv(np.linalg.cholesky(STEP * values.T @ values)).T
    return values @ orthonormalise, slopes @ orthonormalise


def _kinetic_and_nonlocal(pseudo: Pseudopotential, l: int) -> Real:
    values, slopes = _basis(l % 2)
    over_r = values / RADII[:, None]
    matrix = STEP / 2 * (slopes.T @ slopes + l * (l + 1) * over_r.T @ over_r)
    for channel in pseudo.channels:
        if channel.l == l:
            overlaps = STEP * np.array([RADII * _in_real_space(p) for p in channel.projectors]) @ values
            matrix += overlaps.T @ channel.coupling @ overlaps
    return matrix


@cache
def _inverse_transform(l: int) -> Real:
    r, q = RADII[RADII < SHORT_RANGE, None], WAVE_NUMBERS
    return reduced_bessel(l, r * q) * r**l * (q ** (2 * l + 2) * WAVE_NUMBER_STEP / (2 * np.pi**2))


def _in_real_space(function: RadialFunction) -> Real:
    """f(r) = ∫ q^(l+2) j_l(qr) g(q) dq / 2π² on RADII, for a short-ranged f."""
    # Fading out the last wave numbers keeps a kink in a tabulated function from ringing through the whole atom.
    fade = np.exp(-16 * (WAVE_NUMBERS / WAVE_NUMBERS[-1]) ** 24)
    near = _inverse_transform(function.l) @ (function.form_factor(WAVE_NUMBERS) * fade)
    return np.concatenate([near, np.zeros(len(RADII) - len(near))])
