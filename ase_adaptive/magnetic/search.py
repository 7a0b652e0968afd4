"""Runs the starts, and ranks the distinct states that they end in."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorError, InputError
from ase.calculators.singlepoint import SinglePointCalculator

from ase_adaptive.calculator.adaptive_dft import AdaptiveDFT
from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.calculator.checks import agreed_atoms
from ase_adaptive.magnetic.permutations import Permutations
from ase_adaptive.magnetic.sizes import automatic_sizes, given_sizes
from ase_adaptive.magnetic.starts import NON_MAGNETIC, Start, distinct_starts, order_of
from ase_adaptive.planning.checks import check_atoms
from ase_adaptive.planning.crystal import hubbard_labels
from ase_adaptive.planning.vacuum import finite_axes
from ase_adaptive.warnings import FailedStartWarning, FractionalOccupationWarning, NoGapWarning, SaddleWarning

MAX_STARTS = 12
# Two results are one state if they agree this well: in eV per atom, or ten times ``convergence`` if that is more, and
# in the moment of each atom. A weak moment hardly changes the energy, so the SCF leaves it uncertain.
SAME_ENERGY, SAME_MOMENT = 1e-4, 0.1
# These warnings are about one state, and not about the input.
DOUBTS = (FractionalOccupationWarning, NoGapWarning, SaddleWarning)
RESULTS = ("energy", "free_energy", "forces", "stress", "dipole", "magmom", "magmoms")


@dataclass(frozen=True, eq=False)
class Attempt:
    """A start, with its result or its error."""

    start: Start
    steps: int
    result: Atoms | None = None
    error: Exception | None = None
    doubts: Sequence[Warning] = ()


@dataclass(frozen=True, eq=False)
class MagneticState:
    atoms: Atoms
    attempts: list[Attempt]  # all that ended here


class MagneticSearch:
    """Checks its input and chooses the starts when it is made. It changes the calculator's keywords as it runs."""

    def __init__(self, atoms: Atoms, calc: AdaptiveDFT, max_starts: int = MAX_STARTS, sizes: Any = None) -> None:
        self._calc, self._keywords = calc, dict(calc.parameters)
        _check_request(self._keywords, max_starts)
        check_atoms(atoms)
        _check_collinear(atoms, self._keywords)
        with ase_errors():
            plan = calc._state.plan(atoms, calc._keywords | {"spinpol": True})
            self._atoms, pseudos = agreed_atoms(atoms, plan.ranks).copy(), plan.choices.pseudos
            moments, charge = self._atoms.get_initial_magnetic_moments(), plan.settings.charge
            sizes = automatic_sizes(pseudos, moments, charge) if sizes is None else given_sizes(pseudos, sizes)
        self._symmetry = Permutations.of(
            self._atoms, list(zip(pseudos, hubbard_labels(plan.choices), sizes, strict=True))
        )
        self._same_energy = max(SAME_ENERGY, 10 * plan.settings.convergence.energy) * len(atoms)
        self.sites = np.flatnonzero([bool(own) for own in sizes])
        # On one rank, since rounding decides between degenerate orders.
        starts = plan.ranks.on_first(lambda: distinct_starts(self._atoms, sizes, self._symmetry, max_starts + 1))
        if held := self._keywords["fixmagmom"]:  # it has a sign, and rules out the state without spin
            starts = [replace(s, moments=0.0 - s.moments) if s.moments.sum() * held < 0 else s for s in starts]
        elif max_starts > 1:
            starts.insert(0, Start(NON_MAGNETIC, NON_MAGNETIC, np.zeros(len(atoms))))
        self.starts, self.is_capped = starts[:max_starts], len(starts) > max_starts
        self.attempts: list[Attempt] = []
        self._shown: set[type[Warning]] = set()

    def run(self) -> Iterator[Attempt]:
        """Each start as it ends. Only if all fail is there an error."""
        for number, start in enumerate(self.starts):
            with self._sorting_warnings() as doubts:
                attempt = self._attempt(number, start)
            self.attempts.append(replace(attempt, doubts=doubts))
            yield self.attempts[-1]
        failed = [(attempt.start.name, attempt.error) for attempt in self.attempts if attempt.error]
        if len(failed) == len(self.attempts):
            raise type(failed[-1][1])(f"Every start of the magnetic search has failed. The last: {failed[-1][1]}")
        for doubt in self._doubts():
            warnings.warn(doubt, stacklevel=3)
        if failed:
            warnings.warn(
                f"{len(failed)} of {len(self.attempts)} magnetic starts failed, so a state may be missing: "
                f"{'; '.join(name for name, _ in failed)}. The last: {failed[-1][1]}",
                FailedStartWarning,
                stacklevel=3,
            )

    def states(self) -> list[MagneticState]:
        """The distinct ones so far, lowest free energy first."""
        groups: list[list[tuple[Attempt, Atoms]]] = []
        for attempt in self.attempts:
            if (result := attempt.result) is not None:
                group = next((group for group in groups if self._is_same(group[0][1], result)), None)
                if group is None:
                    groups.append(group := [])
                group.append((attempt, result))
        states = []
        for group in groups:
            # A start that kept its order is the surest way back to the state.
            _, atoms = min(group, key=lambda pair: pair[0].start.order != pair[1].info["magnetic_order"])
            atoms.info["magnetic_starts"] = [attempt.start.name for attempt, _ in group]
            states.append(MagneticState(atoms, [attempt for attempt, _ in group]))
        return sorted(states, key=lambda state: state.atoms.calc.results["free_energy"])

    def _attempt(self, number: int, start: Start) -> Attempt:
        atoms, calc, has_spin = self._atoms.copy(), self._calc, bool(start.moments.any())
        atoms.set_initial_magnetic_moments(start.moments)
        calc.set(spinpol=None if has_spin else False, fixmagmom=self._keywords["fixmagmom"] if has_spin else False)
        if self._keywords["checkpoint"] is not None:
            path = Path(self._keywords["checkpoint"])
            calc.set(checkpoint=path.parent / f"{path.stem}-{number}{path.suffix}")
        try:
            calc.calculate(atoms, ["energy"] if finite_axes(atoms).all() else ["energy", "stress"])
        except (CalculatorError, MemoryError) as error:
            # A copy, since the traceback would keep the orbitals alive.
            kind = type(error) if isinstance(error, CalculatorError) else MemoryError
            message = str(error).replace("Asking again goes on from here", "Raise maxiter")
            return Attempt(start, len(calc.scf_history), error=kind(message))
        moments = calc.results["magmoms"]
        order = order_of(moments[self.sites], atoms.numbers[self.sites])
        atoms.info["magnetic_order"] = order_of(moments, atoms.numbers) if order == NON_MAGNETIC else order
        atoms.calc = SinglePointCalculator(atoms, **{key: calc.results[key] for key in RESULTS if key in calc.results})
        atoms.calc.name = calc.name
        atoms.calc.parameters.update(calc.todict())
        return Attempt(start, len(calc.scf_history), atoms)

    def _is_same(self, first: Atoms, second: Atoms) -> bool:
        a, b = first.calc.results, second.calc.results
        return (
            abs(a["free_energy"] - b["free_energy"]) <= self._same_energy
            and self._symmetry.distance(a["magmoms"], b["magmoms"]) <= SAME_MOMENT
        )

    def _doubts(self) -> list[Warning]:
        """One of each kind. A magnet without its moments has an open shell, which matters only if it is lowest."""
        doubts: dict[type[Warning], Warning] = {}
        for rank, state in enumerate(self.states()):
            if rank == 0 or state.atoms.info["magnetic_order"] != NON_MAGNETIC:
                for doubt in (doubt for attempt in state.attempts for doubt in attempt.doubts):
                    doubts.setdefault(type(doubt), type(doubt)(f"State {rank} of the search: {doubt}"))
        return list(doubts.values())

    @contextmanager
    def _sorting_warnings(self) -> Iterator[list[Warning]]:
        """Keeps the doubts for the end, and shows each other kind once in the search. The log has them all."""
        show, doubts = warnings.showwarning, []

        def sort(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
            if category in DOUBTS:
                doubts.append(message)
            elif category not in self._shown:
                self._shown.add(category)
                show(message, category, *details, **more)

        with warnings.catch_warnings():
            warnings.showwarning = sort
            for category in DOUBTS:
                warnings.simplefilter("always", category)
            yield doubts


def search_magnetic_states(
    atoms: Atoms,
    *,
    max_starts: int = MAX_STARTS,
    sizes: Mapping[Any, float | Sequence[float]] | None = None,
    **keywords: Any,
) -> list[Atoms]:
    """Try the collinear orders that this cell allows, and return the distinct states, lowest free energy first.

    Each is a copy of the atoms, with its results and the initial moments that lead to it. The first need not be the
    ground state. ``sizes`` names the magnetic atoms and the magnitudes to try, as in ``{"Fe": [4, 1]}``. The other
    keywords are those of ``AdaptiveDFT``. See docs/magnetism.md.
    """
    search = MagneticSearch(atoms, AdaptiveDFT(**keywords), max_starts, sizes)
    for _ in search.run():
        pass
    return [state.atoms for state in search.states()]


def _check_collinear(atoms: Atoms, keywords: Mapping[str, Any]) -> None:
    if keywords["spinorbit"]:
        raise InputError(
            "A magnetic search tries collinear orders, and cannot be combined with spinorbit=True. Search without "
            "the coupling, and add it to the states that are found."
        )
    if atoms.get_initial_magnetic_moments().ndim > 1:
        raise InputError(
            "A magnetic search tries collinear orders, and cannot be combined with non-collinear spin (the initial "
            "moments are vectors). Give one number for each atom."
        )


def _check_request(keywords: Mapping[str, Any], max_starts: Any) -> None:
    if isinstance(max_starts, bool) or not isinstance(max_starts, Integral) or int(max_starts) < 1:
        raise InputError(f"max_starts must be a whole number above 0, not {max_starts!r}.")
    if keywords["spinpol"] is False:
        raise InputError("A magnetic search needs spin, but spinpol is false. Pass spinpol=True.")
    if keywords["fixmagmom"] is True:
        raise InputError("A magnetic search only guesses its initial moments, so fixmagmom must be a number or false.")
