"""Tight-binding sites with a Hartree-like kernel, Fermi smearing and Stoner spin: a ``Problem`` in a millisecond."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit

from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.scf.algorithms.levels import FrontierLevels
from ase_adaptive.scf.algorithms.protocol import Trial, residual
from ase_adaptive.scf.response.frontier import fermi_step

NO_LEVELS = FrontierLevels(*np.zeros((3, 0)), fermi_step(None), None, None)


@dataclass(frozen=True, eq=False)
class ToyState:
    """Vectors run over the spins, then the sites."""

    v_in: Real
    v_out: Real
    density: Real
    energy: float
    energy_error: float


@dataclass(frozen=True, eq=False)
class Dense:
    """A ``Response`` from its two matrices."""

    a: Real  # −χ₀
    k: Real
    levels: FrontierLevels = NO_LEVELS

    def screening(self, potential: Real) -> Real:
        return self.a @ potential

    def kernel(self, density: Real) -> Real:
        return self.k @ density

    def refilling(self, before: ToyState, after: ToyState) -> Real:
        return np.zeros(len(self.a))

    def serves(self, state: ToyState) -> bool:
        return True

    def state(self, v: Real) -> ToyState:
        """Of the problem whose response this is everywhere, and whose solution is V = 0."""
        density = -self.a @ v
        return ToyState(v, self.k @ density, density, float(density @ (self.k @ density - v) / 2), 0.0)

    def part(self, entries: Integers) -> "Dense":
        return Dense(self.a[np.ix_(entries, entries)], self.k[np.ix_(entries, entries)])


def with_curvatures(curvatures: Real, seed: int = 0) -> Dense:
    """A random response for which 1 + KA has these eigenvalues."""
    generator, size = np.random.default_rng(seed), len(curvatures)
    modes = np.linalg.qr(generator.normal(size=(size, size)))[0] * generator.uniform(0.5, 2, (size, 1))
    inverse = np.linalg.inv(modes)
    return Dense(inverse.T @ inverse, modes * (curvatures - 1) @ modes.T)


@dataclass(frozen=True, eq=False)
class Toy:
    """F = tr(hγ) + ½ (n − n̄)·C(n − n̄) − (I/4) Σ m² − TS, with n and m the charge and moment of each site."""

    hopping: Real
    coulomb: Real
    electrons: float
    temperature: float
    stoner: float | None = None  # None is no spin

    @property
    def spins(self) -> int:
        return 1 if self.stoner is None else 2

    def start(self, moments: Real | float = 0.0) -> ToyState:
        """From the potential of a uniform charge with these moments."""
        field = np.broadcast_to((self.stoner or 0.0) * np.asarray(moments) / 2, len(self.hopping))
        return self.evaluate(np.concatenate([-field, field][: self.spins]))

    def evaluate(self, v: Real, near: ToyState | None = None, tolerance: float = 0.0) -> ToyState:
        levels, orbitals = np.linalg.eigh([self.hopping + np.diag(row) for row in v.reshape(self.spins, -1)])
        capacity, reach = 2 / self.spins, 50 * self.temperature

        def filled(mu: float) -> Real:
            return expit((mu - levels) / self.temperature)

        bracket = levels.min() - reach, levels.max() + reach
        f = filled(brentq(lambda mu: capacity * filled(mu).sum() - self.electrons, *bracket, xtol=1e-15, rtol=1e-15))
        density = capacity * np.einsum("sin,sn->si", orbitals**2, f).ravel()
        excess = density - self.electrons / len(density)
        v_out = self.kernel(excess)
        band_energy = capacity * (f * levels - self.temperature * (entr(f) + entr(1 - f))).sum()
        return ToyState(v, v_out, density, float(band_energy - v @ density + v_out @ excess / 2), 1e-13)

    def kernel(self, change: Real) -> Real:
        by_spin = change.reshape(self.spins, -1)
        exchange = (self.stoner or 0.0) / 2 * (by_spin - by_spin[::-1])
        return (self.coulomb @ by_spin.sum(axis=0) - exchange).ravel()

    def kernel_form(self, state: ToyState, change: Real) -> float:
        return float(change @ self.kernel(change))

    @property
    def resolved(self) -> Integers:
        """All but the last site, so that some entries are known only through the secants."""
        return np.arange(self.spins * len(self.hopping)).reshape(self.spins, -1)[:, :-1].ravel()

    def response(self, state: ToyState) -> Dense:
        """Crude on purpose: each site screens alone, by a share of its electrons, and the kernel is 30% too weak."""
        states = 0.4 * state.density
        screening = np.diag(states) - np.outer(states, states) / states.sum()
        return Dense(screening, 0.7 * np.array([self.kernel(unit) for unit in np.eye(len(states))])).part(self.resolved)

    def moments(self, state: ToyState) -> Real:
        by_spin = state.density.reshape(self.spins, -1)
        return by_spin[0] - by_spin[-1]


def ring(
    seed: int = 0, sites: int = 12, repulsion: float = 1.0, temperature: float = 0.1, stoner: float | None = None
) -> Toy:
    """A disordered ring. Its charge sloshes from a ``repulsion`` of about 1, and it is a magnet from ``stoner`` 5."""
    generator, steps = np.random.default_rng(seed), np.arange(sites)
    bonds = np.roll(np.diag(generator.uniform(-1.2, -0.8, sites)), 1, axis=1)
    distances = np.minimum((steps[:, None] - steps) % sites, (steps - steps[:, None]) % sites)
    hopping = bonds + bonds.T + np.diag(generator.uniform(-0.5, 0.5, sites))
    return Toy(hopping, 3 * repulsion * np.exp(-distances / 2), 0.75 * sites, temperature, stoner)


def until_converged(steps: Iterable[Trial], tolerance: float = 1e-9, limit: int = 100) -> list[Trial] | None:
    """The trials up to the first with a residual under the tolerance, or None if there is none within the limit."""
    trials = []
    for trial in islice(steps, limit):
        trials.append(trial)
        if trial.accepted and np.linalg.norm(residual(trial.state)) < tolerance:
            return trials
    return None
