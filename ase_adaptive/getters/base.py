"""What all getters stand on: the converged solution, and what has been derived from it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from ase.calculators.calculator import PropertyNotPresent

from ase_adaptive.ase_errors import ase_errors
from ase_adaptive.dispersion import Correction
from ase_adaptive.getters.band_view import BandView
from ase_adaptive.solution import Solution


@dataclass
class Derived:
    scf: BandView
    path: tuple[Any, BandView] | None = None  # the last that was asked for, after its normalised form
    dispersion: Correction | None = None


# Kept beside the calculator, so that it is freed with the solution and never pickled.
_DERIVED: WeakKeyDictionary[Solution, Derived] = WeakKeyDictionary()


class Solved:
    parameters: Any
    results: dict[str, Any]

    @property
    @abstractmethod
    def _solution(self) -> Solution | None:
        """The converged solution, if there is one."""

    @property
    def _solved(self) -> Solution:
        if self._solution is None:
            raise PropertyNotPresent("There is no result yet. Call atoms.get_potential_energy() first.")
        return self._solution

    @property
    def _derived(self) -> Derived:
        return derived_from(self._solved)

    @contextmanager
    def _working(self) -> Iterator[Solution]:
        solution = self._solved
        with ase_errors(), solution.model.basis.team.working(self.parameters["threads"] or solution.plan.threads):
            yield solution


def derived_from(solution: Solution) -> Derived:
    if solution not in _DERIVED:
        _DERIVED[solution] = Derived(BandView(solution))
    return _DERIVED[solution]


def checked_index(name: str, value: int, count: int) -> int:
    if not -count <= value < count:
        raise IndexError(f"{name}={value} is out of range: it runs from 0 to {count - 1}.")
    return int(value) % count
