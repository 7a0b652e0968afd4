"""Filling the levels. Arrays have the shape (spin, k, band)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ase_adaptive.electrons.smearing import Smearing
from ase_adaptive.numerics.arrays import Real

# A count of electrons is right to this much. In a gap, a whole range of Fermi levels is that good.
COUNT_TOLERANCE = 1e-12
# With no empty band, the Fermi level is put this far above the last full one.
ABOVE_THE_TOP = 1e-4


@dataclass(frozen=True)
class Occupations:
    fractions: Real  # 0 to 1
    fermi_levels: Real  # for each spin; equal unless the moment is fixed
    minus_ts: float


@dataclass(frozen=True)
class Filling:
    """The rule that turns eigenvalues into occupations."""

    electrons: float
    smearing: Smearing | None
    moment: float | None = None  # fixed
    bands: int | None = None  # only so many may hold electrons
    components: int = 1  # of an orbital. A spinor holds one electron.

    @property
    def is_monotonic(self) -> bool:
        """If not, a level may fill as it rises, and the self-consistent state may be a saddle of the free energy."""
        return self.smearing is None or self.smearing == self.smearing.monotonic

    def occupy(self, eigenvalues: Real, weights: Real) -> Occupations:
        spins = len(eigenvalues)
        usable = eigenvalues[..., : self.bands]
        fractions, levels, minus_ts = np.zeros(eigenvalues.shape), np.zeros(spins), 0.0
        for channels, count in self.reservoirs(spins):
            energies = usable[channels]
            if self.smearing is None:
                filled = _lowest_bands(energies, weights, count)
                levels[channels] = middle_of_gap(energies, filled)
            elif count < COUNT_TOLERANCE or count > energies[:, 0].size - COUNT_TOLERANCE:
                filled = np.full(energies.shape, float(count > 0.5))
                levels[channels] = middle_of_gap(energies, filled)
            else:
                levels[channels] = level = fermi_level(self.smearing, energies, weights, count)
                x = (energies - level) / self.smearing.width
                filled = self.smearing.occupation(x)
                entropy = float(weights @ self.smearing.entropy(x).sum(axis=(0, 2)))
                minus_ts -= 2 / (spins * self.components) * self.smearing.width * entropy
            fractions[channels, :, : usable.shape[2]] = filled
        return Occupations(fractions, levels, minus_ts)

    def reservoirs(self, spins: int) -> list[tuple[slice, float]]:
        """The spin channels that share a Fermi level, and how many bands they fill together."""
        if self.moment is None:
            return [(slice(None), self.electrons * spins * self.components / 2)]
        return [(slice(0, 1), (self.electrons + self.moment) / 2), (slice(1, 2), (self.electrons - self.moment) / 2)]


def fermi_level(smearing: Smearing, energies: Real, weights: Real, count: float) -> float:
    """The level at which ``count`` bands are full: mid-gap in an insulator.

    Smearings that are not monotonic have several. We take the nearest to the Gaussian one, as do
    dos Santos and Marzari, Phys. Rev. B 107, 195122 (2023).
    """
    levels = energies.ravel()
    shares = np.broadcast_to(weights[:, None], energies.shape).ravel()
    width = smearing.width

    def excess(kind: Smearing, level: float) -> float:
        return float(shares @ kind.occupation((levels - level) / width)) - count

    plain, noise = smearing.monotonic, COUNT_TOLERANCE * max(count, 1)
    order = np.argsort(levels)
    last = min(int(np.searchsorted(np.cumsum(shares[order]), count - 1e-9)), len(levels) - 2)
    level = float(levels[order[last : last + 2]].mean())
    if abs(excess(plain, level)) > noise:
        level = _root(lambda mu: excess(plain, mu), levels.min() - 40 * width, levels.max() + 40 * width, level, noise)
    first = excess(smearing, level)
    if abs(first) <= noise:
        return level
    for step in width * 0.02 * 1.2 ** np.arange(80):
        for other in (level - np.sign(first) * step, level + np.sign(first) * step):
            if excess(smearing, other) * first <= 0:
                low, high = (other, level) if first > 0 else (level, other)
                return _root(lambda mu: excess(smearing, mu), low, high, (low + high) / 2, noise)
    return level


def _root(function: Callable[[float], float], negative: float, positive: float, start: float, noise: float) -> float:
    """Secant steps inside a bracket, and bisection when they do not halve the value."""
    x, previous = start, None
    for _ in range(200):
        value = function(x)
        negative, positive = (x, positive) if value < 0 else (negative, x)
        following = (negative + positive) / 2
        if abs(value) <= noise / 100 or following in (negative, positive):
            break
        if previous is not None and abs(value) < abs(previous[1]) / 2:
            secant = x - value * (x - previous[0]) / (value - previous[1])
            if secant == x:
                break
            following = secant if (secant - negative) * (secant - positive) < 0 else following
        x, previous = following, (x, value)
    return x


def _lowest_bands(energies: Real, weights: Real, count: float) -> Real:
    """Whole bands, in the order of their mean energy."""
    means = weights @ energies
    ranks = np.argsort(np.argsort(means, axis=None, kind="stable")).reshape(means.shape)
    return np.broadcast_to((ranks < round(count))[:, None], energies.shape).astype(float)


def middle_of_gap(energies: Real, filled: Real) -> float:
    full, empty = energies[filled > 0.5], energies[filled <= 0.5]
    if not len(empty):
        return float(full.max()) + ABOVE_THE_TOP
    return float(full.max() + empty.min()) / 2 if len(full) else float(empty.min()) - ABOVE_THE_TOP
