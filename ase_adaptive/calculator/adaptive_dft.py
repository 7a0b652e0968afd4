"""The ASE calculator."""

import os
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ase import Atoms
from ase.calculators.calculator import Calculator, InputError, PropertyNotPresent, all_changes

from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.calculator.ase_tools import for_database, is_called_from
from ase_adaptive.calculator.checks import agreed_atoms
from ase_adaptive.calculator.derived import Derived
from ase_adaptive.calculator.getters import DFTGetters
from ase_adaptive.calculator.repeating import repeating_keywords
from ase_adaptive.calculator.state import CalculatorState
from ase_adaptive.parameters import (
    DEFAULTS,
    FIXED_BY_PROTOCOLS,
    UNSAVED_KEYWORDS,
    Settings,
    completed,
    defaults_for,
    departures,
    is_path,
    normalise,
)
from ase_adaptive.planning.plan import memory_allowance
from ase_adaptive.planning.resolved import FIXING_THE_PHYSICS, resolved_parameters
from ase_adaptive.planning.reuse import physics
from ase_adaptive.restart.file import read_restart
from ase_adaptive.restart.pickles import Pickled, from_plain, plain_keywords, to_plain, upgraded_from_format_1
from ase_adaptive.run.converge import converge
from ase_adaptive.run.log import log_rows
from ase_adaptive.run.records import SCFRecord, UnconvergedIterate, unconverged_iterate
from ase_adaptive.run.solution import Solution
from ase_adaptive.runtime.mpi import failing_together, ranks_of
from ase_adaptive.scf.extrapolation import WarmStart

if TYPE_CHECKING:
    from ase.db.row import AtomsRow

PathLike = str | os.PathLike[str]


class AdaptiveDFT(DFTGetters, Calculator):
    """Plane-wave DFT with an SCF that needs no tuning. The keywords are described in docs/keywords.md."""

    implemented_properties = ["energy", "free_energy", "forces", "stress", "dipole", "magmom", "magmoms"]  # noqa: RUF012
    default_parameters = DEFAULTS
    ignored_changes = {"initial_charges"}  # noqa: RUF012

    def __init__(
        self,
        restart: PathLike | None = None,
        *,
        label: PathLike | None = None,
        directory: PathLike = ".",
        atoms: Atoms | None = None,
        **keywords: Any,
    ) -> None:
        if not isinstance(restart, str | os.PathLike | None):
            raise InputError(f"restart is the path of a file, not a {type(restart).__name__}. Pass atoms as atoms=.")
        self._state = CalculatorState()
        self._observers: list[Callable[[SCFRecord], None]] = []
        self._sampling: Any = None  # the last kpts that was no band path
        self._is_sampling_given = False
        self._given: dict[str, Any] = {}  # ``parameters`` has these, and for the rest the protocol's or the defaults
        label = None if label is None else os.fspath(label)
        super().__init__(restart=restart, label=label, directory=directory, atoms=atoms, **keywords)

    @classmethod
    def repeating(cls, stored: "Atoms | AtomsRow", **keywords: Any) -> Self:
        """A calculator with the keywords, cutoff, mesh and grid of a database row or of a frame of a trajectory.

        Other keywords override those. The pseudopotentials may have moved, but must be the very same.
        """
        with ase_errors():
            return cls(**repeating_keywords(stored, keywords))

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords, and return those that differ. After an error none has changed."""
        if isinstance(keywords.get("resolved"), dict):  # from todict: a record, not a request
            del keywords["resolved"]
        values = normalise(keywords)
        given = self._given | normalise({name: value for name, value in self._edits().items() if name not in values})
        Settings.from_mapping(given | values)
        changed = {name: value for name, value in completed(given | values).items() if value != self.parameters[name]}
        before = physics(self._keywords)
        self._adopt(given | values)
        if physics(self._keywords) != before or "kpts" in changed:
            self.results = {}
        return _copied(changed)

    def reset(self) -> None:
        """Forget the results, the warm start, the pseudopotential files and every automatic choice."""
        super().reset()
        self._state = CalculatorState()

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """Keywords that JSON can hold, and under ``resolved`` the choices that fixed the physics of the result."""
        self._notice_edits()
        kept = departures(self.parameters).keys() if skip_default else self.parameters.keys()
        # What was given must win again, even over another protocol.
        pinned = self._given.keys() & FIXED_BY_PROTOCOLS if self.parameters["protocol"] else set()
        saved = {name: value for name, value in self.parameters.items() if name in (kept | pinned) - UNSAVED_KEYWORDS}
        if self.results and (resolved := self.resolved_parameters):
            saved["resolved"] = {name: value for name, value in resolved.items() if name in FIXING_THE_PHYSICS}
        return deepcopy(saved)

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        self._notice_edits()
        value = super().get_property(name, atoms, allow_calculation)
        return for_database(name, value) if is_called_from("ase.db.row") else value

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """``system_changes`` is not to be trusted, so the geometry is compared with that of the last solution."""
        self._notice_edits()
        self._make_directory()
        super().calculate(atoms)
        properties, keywords, state = properties or ("energy",), self._keywords, self._state
        with_stress, self.results = "stress" in properties, {}
        ranks, began = ranks_of(keywords["communicator"]), time.perf_counter()
        try:
            with failing_together(ranks), ase_errors():
                atoms = agreed_atoms(self.atoms, ranks)
                if is_new := not state.has_answer(atoms, keywords, with_stress):
                    sharpening, observe = state.sharpening(atoms, keywords), partial(self._observe, keywords)
                    with state.calculation(atoms, keywords) as plan:
                        solution = converge(plan, state.start(plan, sharpening is not None), observe, began, sharpening)
                        if plan.settings.ground_state:
                            state.seek_ground_state(solution, observe, began)
                with self._working():
                    self._fill_results(with_stress, properties)
                self.results = ranks.broadcast(self.results)
                state.report(keywords, self.results, is_new)
                if is_new:
                    state.save_checkpoint(keywords, self.results, self._band_path, self._pinned())
        except BaseException:
            self.results = {}
            raise

    def describe(self, atoms: Atoms) -> dict[str, Any]:
        """A dry run: what a calculation on these atoms would choose, need and warn about. Changes nothing.

        The keys are those of ``resolved_parameters``, with ``memory`` and ``memory_limit`` in GB for each rank,
        ``warnings``, and ``summary``, the text that the log would begin with.
        """
        self._notice_edits()
        with ase_errors():
            plan = self._state.plan(atoms, self._keywords)
            return resolved_parameters(plan) | {
                "memory": plan.memory / 1e9,
                "memory_limit": memory_allowance(plan.settings) / 1e9,
                "warnings": [str(warning) for warning in plan.warnings],
                "summary": "\n".join(log_rows(plan)),
            }

    @property
    def resolved_parameters(self) -> dict[str, Any]:
        """The choices made for the last calculation; empty before it, and after a change of physics."""
        return deepcopy(self._state.resolved(self._keywords))

    @property
    def scf_history(self) -> list[SCFRecord]:
        """One record for each diagonalisation of the last calculation."""
        return list(self._state.history)

    def attach(self, function: Callable[[SCFRecord], None]) -> None:
        """Call the function with each new record of the SCF."""
        if not callable(function):
            raise InputError(f"attach takes a function of one record, not {function!r}.")
        self._observers.append(function)

    def get_unconverged_iterate(self) -> UnconvergedIterate:
        """The last accepted step of an SCF that failed or was interrupted."""
        with ase_errors():
            latest = self._state.latest(self._keywords)
            if latest is None or latest.converged:
                raise PropertyNotPresent("There is no unconverged iterate: no SCF has been left unfinished.")
            with self._state.team.working(latest.plan.threads):
                return unconverged_iterate(latest)

    def write(self, path: PathLike, orbitals: bool = False) -> None:
        """Save the last calculation for ``AdaptiveDFT(restart=path)``. After an SCFError, save its last iterate."""
        keywords = self._keywords
        with ase_errors():
            latest = self._state.latest(keywords)
        if latest is None:
            raise PropertyNotPresent("There is no calculation to write. Ask for the energy first.")
        if latest.converged:
            self.calculate(latest.plan.atoms, ["stress"])
        given = self._pinned()
        with failing_together(latest.plan.ranks):
            self._state.write(Path(os.path.expanduser(path)), keywords, self.results, self._band_path, orbitals, given)

    def read(self, label: PathLike) -> None:
        """Take the atoms, the keywords and the results from a restart file."""
        content = read_restart(Path(os.path.expanduser(label)))
        unsaved = {name: value for name, value in (self.parameters or {}).items() if name in UNSAVED_KEYWORDS}
        self.parameters = self.get_default_parameters()
        stored = completed(content.snapshot.keywords)
        self._adopt(departures(stored) | {name: stored[name] for name in content.given} | unsaved)
        if content.band_path:
            self._adopt(self._given | {"kpts": content.band_path})
        self.atoms, self.results = content.snapshot.atoms.copy(), content.results
        self._state = CalculatorState.restored(Pickled(content.snapshot, content.resolved, [], WarmStart()))

    def __getstate__(self) -> dict[str, Any]:
        """Without what belongs to this process: observers, the communicator and an open log, which becomes its path."""
        parameters = plain_keywords(self.parameters) | {"txt": _picklable_log(self.parameters["txt"])}
        parameters["communicator"] = None
        own = {"_given": sorted(self._given), "_observers": [], "_state": to_plain(self._state.pickled())}
        return vars(self) | {"parameters": parameters} | own

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Keywords that came after the pickle was written get their defaults."""
        stored = dict(stored)
        plain = upgraded_from_format_1(stored.pop("_workflow")) if "_workflow" in stored else stored["_state"]
        state = CalculatorState.restored(from_plain(plain, stored["parameters"]))
        parameters = self.get_default_parameters()
        parameters.update(normalise(stored["parameters"]))
        given = departures(parameters) | {name: parameters[name] for name in stored.get("_given", ())}
        vars(self).update(
            {"_is_sampling_given": True} | stored, parameters=parameters, _state=state, _given=_copied(given)
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy shares the log and the communicator."""
        copy = memo[id(self)] = object.__new__(type(self))
        copy.__setstate__(deepcopy(self.__getstate__(), memo))
        copy.parameters.update(txt=self.parameters["txt"], communicator=self.parameters["communicator"])
        return copy

    @property
    def _converged(self) -> Derived | None:
        with ase_errors():
            return self._state.derived(self._keywords)

    @property
    def _keywords(self) -> dict[str, Any]:
        """As the SCF sees them: a band path never feeds a density, and files lie in the directory."""
        keywords = {**self.parameters, "kpts": self._sampling if self._band_path else self.parameters["kpts"]}
        for name in ("txt", "checkpoint"):
            if isinstance(keywords[name], str | os.PathLike) and (name, keywords[name]) != ("txt", "-"):
                keywords[name] = Path(self.directory, os.path.expanduser(keywords[name]))
        return keywords

    @property
    def _band_path(self) -> dict[str, Any] | None:
        return self.parameters["kpts"] if is_path(self.parameters["kpts"]) else None

    def _notice_edits(self) -> None:
        """Keywords that were written straight into ``parameters`` count like those given to ``set``."""
        self._adopt(self._given | normalise(self._edits()))
        if self._state.is_outdated(self._keywords):
            self.results = {}

    def _edits(self) -> dict[str, Any]:
        expected = completed(self._given)
        return {name: value for name, value in self.parameters.items() if not _is_same(value, expected.get(name, ()))}

    def _forget(self, name: str) -> None:
        """As if this keyword had never been given."""
        self._notice_edits()
        self._adopt({other: value for other, value in self._given.items() if other != name})

    def _pinned(self) -> list[str]:
        """For a file: the keywords that were given, and so must win over another protocol."""
        return sorted(self._given.keys() & FIXED_BY_PROTOCOLS - ({"kpts"} if self._band_path else set()))

    def _adopt(self, given: dict[str, Any]) -> None:
        self._given = given
        self.parameters.update(_copied(keywords := completed(given)))
        if not is_path(keywords["kpts"]):
            self._sampling, self._is_sampling_given = keywords["kpts"], "kpts" in given
        elif not self._is_sampling_given:
            self._sampling = defaults_for(given)["kpts"]

    def _make_directory(self) -> None:
        """Before ASE does, which fails when ranks or threads do it at once."""
        try:
            os.makedirs(self.directory, exist_ok=True)
        except OSError as error:
            raise InputError(f"directory={self.directory!r} cannot be created: {error.strerror}.") from None

    def _observe(self, keywords: dict[str, Any], record: SCFRecord, solution: Solution | None) -> None:
        self._state.observe(keywords, self._pinned(), record, solution)
        for observer in self._observers:
            observer(record)


def _copied(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value if name in UNSAVED_KEYWORDS else deepcopy(value) for name, value in keywords.items()}


def _is_same(edited: Any, plain: Any) -> bool:
    try:
        return edited is plain or (type(edited) is type(plain) and bool(edited == plain))
    except ValueError:  # it holds an array, which no plain form does
        return False


def _picklable_log(txt: Any) -> Any:
    if txt is None or isinstance(txt, str | os.PathLike):
        return txt
    name = getattr(txt, "name", None)
    if name in ("<stdout>", "<stderr>"):
        return "-"
    return os.path.abspath(name) if isinstance(name, str) and os.path.isfile(name) else None
