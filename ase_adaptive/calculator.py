"""The ASE calculator."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed, Calculator, CalculatorSetupError, InputError, all_changes
from ase.units import Bohr, Hartree

from ase_adaptive.checks import check_atoms
from ase_adaptive.engine import Engine, Plan, Solution
from ase_adaptive.errors import BadInput, MissingLibrary, NumericalFailure
from ase_adaptive.log import Log
from ase_adaptive.machine import default_threads
from ase_adaptive.parallel import Ranks
from ase_adaptive.parameters import DEFAULTS, RUNTIME_KEYWORDS, Settings, normalise
from ase_adaptive.pseudo.library import load_pseudopotentials
from ase_adaptive.records import SCFRecord


class AdaptiveDFT(Calculator):
    """Plane-wave DFT with an SCF that needs no tuning. The keywords are described in docs/keywords.md."""

    implemented_properties = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms"]
    default_parameters = DEFAULTS
    ignored_changes = {"initial_charges"}

    def __init__(
        self,
        restart: None = None,
        *,
        label: str | None = None,
        directory: Any = ".",
        atoms: Atoms | None = None,
        **keywords: Any,
    ) -> None:
        self._engine = Engine()
        self._solution: Solution | None = None
        self._observers: list[Callable[[SCFRecord], None]] = []
        super().__init__(restart=restart, label=label, directory=directory, atoms=atoms, **keywords)

    @property
    def scf_history(self) -> list[SCFRecord]:
        """One record for each diagonalisation of the last calculation."""
        return self._engine.history

    def attach(self, function: Callable[[SCFRecord], None]) -> None:
        """Call the function with each new record of the SCF."""
        self._observers.append(function)

    def set(self, **keywords: Any) -> dict[str, Any]:
        values = normalise(keywords)
        Settings.from_mapping({**self.parameters, **values})
        changed = {name: value for name, value in values.items() if value != self.parameters[name]}
        self.parameters.update(changed)
        if changed.keys() - RUNTIME_KEYWORDS:
            self.results, self._solution = {}, None
        return changed

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms)
        with ase_errors():
            if self._solution is None or not _same_state(self._solution.plan.atoms, self.atoms):
                self.results, self._solution = {}, None
                plan = self._plan(self.atoms)
                self._solution = self._engine.run(plan, Log(plan.settings.txt), self._notify)
            solution = self._solution
            self.results |= {
                "energy": solution.energy * Hartree,
                "free_energy": solution.state.energy * Hartree,
                "forces": solution.forces * (Hartree / Bohr),
                "magmom": float(solution.moments.sum()),
                "magmoms": solution.moments.copy(),
            }
            if "stress" in properties:
                with self._engine.team.working(solution.plan.threads):
                    self.results["stress"] = solution.stress.flat[[0, 4, 8, 5, 2, 1]] * (Hartree / Bohr**3)

    def _plan(self, atoms: Atoms) -> Plan:
        check_atoms(atoms)
        settings = Settings.from_mapping(self.parameters)
        pseudos = load_pseudopotentials(atoms.get_chemical_symbols(), settings.pseudopotentials, settings.xc)
        return self._engine.plan(
            atoms, settings, pseudos, settings.threads or default_threads(), Ranks(settings.communicator)
        )

    def _notify(self, record: SCFRecord) -> None:
        for observer in self._observers:
            observer(record)


def _same_state(a: Atoms, b: Atoms) -> bool:
    pairs = (a.numbers, b.numbers), (a.pbc, b.pbc), (a.cell.array, b.cell.array), (a.positions, b.positions)
    return all(
        np.array_equal(*pair) for pair in (*pairs, (a.get_initial_magnetic_moments(), b.get_initial_magnetic_moments()))
    )


@contextmanager
def ase_errors() -> Iterator[None]:
    """Turn the exceptions of the layers that do not know ASE into ASE's."""
    try:
        yield
    except BadInput as error:
        raise InputError(str(error)) from None
    except MissingLibrary as error:
        raise CalculatorSetupError(str(error)) from None
    except (NumericalFailure, np.linalg.LinAlgError) as error:
        raise CalculationFailed(str(error)) from error
