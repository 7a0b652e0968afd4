"""A calculator that holds a converged potential fixed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from ase import Atoms
from ase.calculators.calculator import (
    BaseCalculator,
    CalculatorSetupError,
    InputError,
    PropertyNotImplementedError,
    all_changes,
    compare_atoms,
)

from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.calculator.ase_tools import for_database, is_called_from
from ase_adaptive.calculator.band_view import BandView
from ase_adaptive.calculator.derived import Derived
from ase_adaptive.calculator.force_theorem import ForceTheorem, adds_coupling
from ase_adaptive.calculator.getters import DFTGetters
from ase_adaptive.calculator.spin_axis import read_spin_axis
from ase_adaptive.parameters import UNSAVED_KEYWORDS, is_path, normalise

CHANGING_THE_BANDS = ("kpts", "nbands", "symmetry", "spinorbit", "spin_axis")
CHANGEABLE = (*CHANGING_THE_BANDS, "bandpath", "threads", "txt")
PROPERTIES = ("energy", "free_energy", "forces", "stress", "magmom", "magmoms", "dipole")


class FixedDensity(DFTGetters, BaseCalculator):
    """What ``calc.fixed_density()`` returns. The bands are its own; everything else is that of the SCF.

    If it adds spin-orbit coupling, the energy and the Fermi level are its own too.
    """

    implemented_properties = list(PROPERTIES)  # noqa: RUF012

    def __init__(
        self, scf: Derived, parameters: Mapping[str, Any], coupled: ForceTheorem | None = None, **keywords: Any
    ) -> None:
        """``coupled`` is used again if it fits the keywords."""
        super().__init__({**parameters, "bandpath": None})
        self._scf, self._coupled = scf, coupled
        self._own_kpts = parameters["kpts"] if is_path(parameters["kpts"]) else None
        self.atoms = scf.solution.plan.atoms.copy()
        self._observers: list[Callable[[float], None]] = []
        self.set(**keywords)
        self.calculate(self.atoms)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """``kpts`` or ``nbands`` of None keeps what there is."""
        with ase_errors():
            axis = {"spin_axis": read_spin_axis(keywords.pop("spin_axis"))} if "spin_axis" in keywords else {}
        values = normalise(keywords) | axis
        if refused := [name for name in values if name not in CHANGEABLE]:
            raise InputError(
                f"At a fixed density only {', '.join(CHANGEABLE)} can change. {', '.join(refused)} needs a new SCF."
            )
        values = {name: value for name, value in values.items() if value is not None or name not in ("kpts", "nbands")}
        if values.keys() & CHANGING_THE_BANDS or not hasattr(self, "_bands"):
            with ase_errors():
                values |= self._choose_bands(values)
        self.parameters.update(values)
        return values

    def fixed_density(self, *, kpts: Any = None, nbands: int | None = None, **keywords: Any) -> Self:
        kpts = self._own_kpts if kpts is None else kpts
        return type(self)(self._scf, self.parameters, self._coupled, kpts=kpts, nbands=nbands, **keywords)

    def attach(self, function: Callable[[float], None]) -> None:
        """While bands are computed, call the function with the share of the k-points that is done."""
        self._observers.append(function)

    def get_atoms(self) -> Atoms:
        atoms = self._scf.solution.plan.atoms.copy()
        atoms.calc = self
        return atoms

    def todict(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name not in UNSAVED_KEYWORDS}

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        if name in PROPERTIES and name not in self.implemented_properties:
            raise PropertyNotImplementedError(
                f"fixed_density(spinorbit=True) gives no {name}, since its density is not self-consistent. Run an "
                "SCF with spinorbit=True, or ask the calculator without the coupling."
            )
        value = super().get_property(name, atoms, allow_calculation)
        return for_database(name, value) if is_called_from("ase.db.row") else value

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        with self._working():
            self.atoms = self._scf.solution.plan.atoms.copy()
            if atoms is not None and compare_atoms(self.atoms, atoms, excluded_properties={"initial_charges"}):
                raise CalculatorSetupError("A fixed density belongs to the atoms of its SCF, and these differ.")
            self._fill_results("stress" in properties, properties)

    def _choose_bands(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the keywords that change with these. After an error nothing has changed."""
        kpts, keywords, implied = values.get("kpts", self._own_kpts), self.parameters | values, {}
        is_coupled = adds_coupling(self._scf.solution, keywords["spinorbit"], values.get("spin_axis"))
        if "nbands" not in values and keywords["nbands"]:  # a band without spin becomes two spinors
            components = 2 if is_coupled else self._scf.solution.model.basis.spin.components
            implied["nbands"] = -(-keywords["nbands"] * components // self._solved.model.basis.spin.components)
        nbands, symmetry, coupled = implied.get("nbands", keywords["nbands"]), keywords["symmetry"], None
        if is_coupled:
            with self._working(keywords["threads"]):
                coupled = ForceTheorem.of(self._scf, keywords.get("spin_axis"), kpts, symmetry, self._coupled)
        self._bands = coupled.view(kpts, nbands) if coupled else BandView(self._scf.solution, kpts, nbands, symmetry)
        self._own_kpts, self._bands.spectrum.observers = kpts, self._observers
        if coupled is not self._coupled:
            self._coupled, self.results = coupled, {}
        self.implemented_properties = [name for name in PROPERTIES if not (coupled and name in ("forces", "stress"))]
        return implied

    @property
    def _converged(self) -> Derived:
        return self._coupled or self._scf

    def _view(self) -> BandView:
        return self._bands
