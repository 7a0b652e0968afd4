"""The keywords as typed, immutable values, still in eV and Å."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TextIO

from ase.calculators.calculator import InputError

from ase_adaptive.parameters.keywords import completed
from ase_adaptive.pseudo.elements import SYMBOLS
from ase_adaptive.pseudo.protocol_tables import PROTOCOL_PREFIX, coupled_source
from ase_adaptive.xc.hybrids import HYBRIDS, is_hybrid

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath


@dataclass(frozen=True)
class SmearingSetting:
    name: Literal["gaussian", "fermi-dirac", "marzari-vanderbilt", "methfessel-paxton"]
    width: float  # eV
    order: int = 0  # above 0 for Methfessel-Paxton only


@dataclass(frozen=True)
class Convergence:
    energy: float  # eV per atom
    forces: float  # eV/Å
    stress: float  # eV/Å³


@dataclass(frozen=True)
class HubbardSetting:
    target: str | int  # a chemical symbol or an atom index
    shell: str | None  # such as "3d"; None for the open d or f shell
    u: float  # eV


@dataclass(frozen=True)
class Settings:
    """One field for each keyword; docs/keywords.md says what they mean."""

    protocol: str | None
    xc: str
    exchange: Mapping[str, Any] | None
    pseudopotentials: str | Mapping[str, str]  # keys are symbols, or atom indices in digits
    ecut: float | None
    ecut_density: float | None
    ecut_xc: float | None
    ecut_smoothing: float
    ecut_taper: float
    kpts: list[Any] | dict[str, Any] | None
    smearing: SmearingSetting | None
    nbands: int | None
    charge: float
    spinpol: bool | Literal["auto"] | None  # a plan's is never "auto"
    spinorbit: bool | None  # False also accepts fully relativistic files
    fixmagmom: bool | float  # test it with `is False`: 0.0 holds the moment at zero
    electrostatics: Literal["auto", "periodic", "dipole", "isolated"]
    hubbard: tuple[HubbardSetting, ...]
    dispersion: Literal["d3bj", "d4"] | None
    symmetry: bool
    ground_state: bool | Literal["auto"]  # likewise
    gpts: tuple[int, int, int] | None
    damping: Literal["adaptive", "paper"] | float
    preconditioner: Literal["auto", "ldos", "kerker", "none"]
    anderson: int | None  # None is "auto"
    convergence: Convergence
    maxiter: int
    warm_start: bool
    precision: Literal["mixed", "double"]
    max_memory: float | None  # GB
    threads: int | None
    txt: str | PathLike[str] | TextIO | None
    checkpoint: str | None
    communicator: Any
    bandpath: BandPath | None

    @classmethod
    def from_mapping(cls, parameters: Mapping[str, Any]) -> Settings:
        """From normalised values; a keyword that is left out has its default. Raises InputError if two contradict."""
        parameters = completed(parameters)
        smearing, gpts, anderson = parameters["smearing"], parameters["gpts"], parameters["anderson"]
        converted = {
            "pseudopotentials": _sources(
                parameters["pseudopotentials"], parameters["protocol"], parameters["spinorbit"]
            ),
            "exchange": deepcopy(parameters["exchange"]),
            "kpts": deepcopy(parameters["kpts"]),
            "smearing": None if smearing is None else SmearingSetting(*smearing),
            "hubbard": _hubbard_settings(parameters["hubbard"] or {}),
            "gpts": None if gpts is None else tuple(gpts),
            "anderson": None if anderson == "auto" else anderson,
            "convergence": Convergence(**parameters["convergence"]),
        }
        return cls(**{**parameters, **converted})

    def __post_init__(self) -> None:
        if self.exchange and not is_hybrid(self.xc):
            raise InputError(
                f"exchange is for a hybrid functional, and xc={self.xc!r} is none. Use {' or '.join(HYBRIDS)}, or set "
                "exchange=None."
            )
        if self.spinpol is False and self.fixmagmom:
            raise InputError(f"fixmagmom={self.fixmagmom} needs spin, and spinpol=False forbids it. Leave one out.")
        for name, width in self.widths.items():
            if self.ecut is not None and width >= self.ecut:
                raise InputError(f"{name}={width:g} is a width in eV below ecut={self.ecut:g}. Make it smaller.")

    @property
    def widths(self) -> dict[str, float]:
        """Of what softens the cutoff, by keyword."""
        return {"ecut_smoothing": self.ecut_smoothing, "ecut_taper": self.ecut_taper}


def _sources(given: str | Mapping[str, str], protocol: str | None, spinorbit: bool | None) -> str | dict[str, str]:
    """A protocol supplies the elements that a dict leaves out, and has other data sets for spin-orbit coupling."""
    if isinstance(given, str):
        return coupled_source(given) if spinorbit else given
    sources = (dict.fromkeys(SYMBOLS[1:], PROTOCOL_PREFIX + protocol) if protocol else {}) | dict(given)
    return {key: coupled_source(source) for key, source in sources.items()} if spinorbit else sources


def _hubbard_settings(hubbard: Mapping[str, Any]) -> tuple[HubbardSetting, ...]:
    return tuple(
        HubbardSetting(int(target) if target.isdigit() else target, shell, u)
        for target, shells in sorted(hubbard.items())
        for shell, u in (sorted(shells.items()) if isinstance(shells, Mapping) else [(None, shells)])
    )
