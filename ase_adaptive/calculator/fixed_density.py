"""A calculator that holds a converged potential fixed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ase import Atoms
from ase.calculators.calculator import BaseCalculator, CalculatorSetupError, InputError, all_changes, compare_atoms

from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.calculator.band_view import BandView
from ase_adaptive.calculator.derived import Derived
from ase_adaptive.calculator.getters import DFTGetters
from ase_adaptive.parameters import UNSAVED_KEYWORDS, is_path, normalise

CHANGEABLE = ("kpts", "nbands", "symmetry", "bandpath", "threads", "txt")


class FixedDensity(DFTGetters, BaseCalculator):
    """What ``calc.fixed_density()`` returns. The bands are its own; everything else is that of the SCF."""

    implemented_properties = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms", "dipole"]  # noqa: RUF012

    def __init__(self, derived: Derived, parameters: Mapping[str, Any], **keywords: Any) -> None:
        super().__init__({**parameters, "bandpath": None})
        self._fixed = derived
        self._own_kpts = parameters["kpts"] if is_path(parameters["kpts"]) else None
        self.atoms = derived.solution.plan.atoms.copy()
        self._observers: list[Callable[[float], None]] = []
        self.set(**keywords)
        self.calculate(self.atoms)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """``kpts`` or ``nbands`` of None keeps what there is."""
        values = normalise(keywords)
        if refused := [name for name in values if name not in CHANGEABLE]:
            raise InputError(
                f"At a fixed density only {', '.join(CHANGEABLE)} can change. {', '.join(refused)} needs a new SCF."
            )
        values = {name: value for name, value in values.items() if value is not None or name not in ("kpts", "nbands")}
        if values.keys() & {"kpts", "nbands", "symmetry"} or not hasattr(self, "_bands"):
            kpts, keywords = values.get("kpts", self._own_kpts), self.parameters | values
            with ase_errors():
                self._bands = BandView(self._solved, kpts, keywords["nbands"], keywords["symmetry"])
            self._own_kpts, self._bands.spectrum.observers = kpts, self._observers
        self.parameters.update(values)
        return values

    def fixed_density(self, *, kpts: Any = None, nbands: int | None = None, **keywords: Any) -> "FixedDensity":
        return super().fixed_density(kpts=self._own_kpts if kpts is None else kpts, nbands=nbands, **keywords)

    def attach(self, function: Callable[[float], None]) -> None:
        """While bands are computed, call the function with the share of the k-points that is done."""
        self._observers.append(function)

    def get_atoms(self) -> Atoms:
        atoms = self._solved.plan.atoms.copy()
        atoms.calc = self
        return atoms

    def todict(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name not in UNSAVED_KEYWORDS}

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        with self._working() as solution:
            self.atoms = solution.plan.atoms.copy()
            if atoms is not None and compare_atoms(self.atoms, atoms, excluded_properties={"initial_charges"}):
                raise CalculatorSetupError("A fixed density belongs to the atoms of its SCF, and these differ.")
            self._fill_results("stress" in properties, properties)

    @property
    def _converged(self) -> Derived:
        return self._fixed

    def _view(self) -> BandView:
        return self._bands
