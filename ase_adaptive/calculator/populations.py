"""Electrons by atom and angular momentum: Löwdin populations and the projected density of states, in eV."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.elements import LETTERS

AtomChoice = int | str | Iterable[int | str] | None


@dataclass(frozen=True, eq=False)
class LowdinPopulations:
    electrons: Real  # (spin, atom, l); without spin, and for spinors, the one channel holds both
    valences: Real
    spilling: float  # the share of the electrons that the atomic orbitals miss
    magnetisation: Real | None = None  # of spinors: (atom, l, 3)

    @property
    def charges(self) -> Real:
        """Positive for an atom that has lost electrons. The spilled electrons belong to no atom."""
        return self.valences - self.electrons.sum(axis=(0, 2))

    @property
    def moments(self) -> Real:
        if self.magnetisation is not None:
            return self.magnetisation.sum(axis=1)
        return (self.electrons[0] - self.electrons[-1]).sum(axis=1)


@dataclass(frozen=True, eq=False)
class ProjectedDOS:
    """States per eV and cell, at ``energies`` from the Fermi level. It is normalised like ASE's ``DOS``."""

    energies: Real
    symbols: list[str]
    total: Real  # (spin, energy), for one spin each
    projected: Real  # (spin, atom, l, energy)
    spin_axis: Real | None = None  # along which spinors are split into up and down

    def get_energies(self) -> Real:
        return self.energies.copy()

    def get_dos(self, atoms: AtomChoice = None, l: int | str | None = None, spin: int | None = None) -> Real:
        """For some atoms, by index or symbol, and for ``l`` as a number or letter. With neither, the whole DOS."""
        if atoms is None and l is None:
            by_spin = self.total
        else:
            by_spin = self.projected[:, self._indices(atoms)][:, :, _degrees(l)].sum(axis=(1, 2))
        both = by_spin[[0, -1]]
        return both.sum(axis=0) if spin is None else both[spin]

    def _indices(self, atoms: AtomChoice) -> list[int]:
        everyone = range(len(self.symbols))
        if atoms is None:
            return list(everyone)
        chosen: set[int] = set()
        for entry in [atoms] if isinstance(atoms, str) or not isinstance(atoms, Iterable) else atoms:
            if not isinstance(entry, str):
                chosen.add(checked_index("atom", entry, len(everyone)))
            elif entry in self.symbols:
                chosen.update(atom for atom in everyone if self.symbols[atom] == entry)
            else:
                raise ValueError(f"There is no {entry!r} among the atoms: {', '.join(dict.fromkeys(self.symbols))}.")
        return sorted(chosen)


def broadened(energies: Real, levels: Real, weights: Real, width: float) -> Real:
    """Σ weight δ(E − level), with ASE's Gaussian. ``weights`` is (k, band, ...), and the result (..., energy)."""
    result = np.zeros((*weights.shape[2:], len(energies)))
    for levels_at_k, weights_at_k in zip(levels, weights, strict=True):
        peaks = np.exp(-(((energies - levels_at_k[:, None]) / width) ** 2))
        result += np.tensordot(weights_at_k, peaks, axes=(0, 0))
    return result / (np.sqrt(np.pi) * width)


def up_and_down(weights: Real, spins: Real, axis: Real) -> Real:
    """The weights of spinors, whose first axis has one entry, as those of the two spins along a unit vector."""
    return np.concatenate([weights + spins @ axis, weights - spins @ axis]) / 2


def checked_index(name: str, value: int, count: int) -> int:
    if not -count <= value < count:
        raise IndexError(f"{name}={value} is out of range: it runs from 0 to {count - 1}.")
    return int(value) % count


def _degrees(l: int | str | None) -> list[int]:
    if l is None:
        return list(range(len(LETTERS)))
    for degree, letter in enumerate(LETTERS):
        if l in (degree, letter):
            return [degree]
    raise ValueError(f"l must be 0 to 3 or one of s, p, d, f, not {l!r}.")
