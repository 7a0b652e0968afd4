"""Grimme's D3(BJ) and D4 dispersion corrections, through the dftd3 and dftd4 packages. Hartree and Bohr.

They are no ``Term``, since they do not act on the electrons: ``calculator/derived.py`` adds them to the results.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr
from threadpoolctl import threadpool_limits

from ase_adaptive.errors import BadInput, MissingLibrary, NumericalFailure
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.vacuum import in_one_piece, vacuum_cuts

PACKAGES = {"d3bj": "dftd3", "d4": "dftd4"}
# The names under which the packages know some sums of libxc's functionals.
METHODS = {
    frozenset(parts.split("+")): method
    for parts, method in {
        "GGA_X_PBE+GGA_C_PBE": "pbe",
        "GGA_X_PBE_SOL+GGA_C_PBE_SOL": "pbesol",
        "GGA_X_PBE_R+GGA_C_PBE": "revpbe",
        "GGA_X_RPBE+GGA_C_PBE": "rpbe",
        "GGA_X_B88+GGA_C_LYP": "blyp",
        "GGA_X_B88+GGA_C_P86": "bp",
        "GGA_X_B88+GGA_C_PBE": "bpbe",
        "GGA_X_OPTX+GGA_C_LYP": "olyp",
        "GGA_X_OPTX+GGA_C_PBE": "opbe",
        "GGA_X_PW91+GGA_C_PW91": "pw91",
        "GGA_X_RPW86+GGA_C_PBE": "rpw86pbe",
        "GGA_XC_B97_D": "b97d",
        "MGGA_X_R2SCAN+MGGA_C_R2SCAN": "r2scan",
        "MGGA_X_RSCAN+MGGA_C_RSCAN": "rscan",
        "MGGA_X_SCAN+MGGA_C_SCAN": "scan",
        "MGGA_X_TPSS+MGGA_C_TPSS": "tpss",
        "MGGA_X_REVTPSS+MGGA_C_REVTPSS": "revtpss",
    }.items()
}


@dataclass(frozen=True, eq=False)
class Correction:
    energy: float
    forces: Real
    stress: Real  # 3 × 3


def check_dispersion(kind: str | None, xc: str) -> None:
    """Raise now what would otherwise be raised after the SCF."""
    if kind is not None:
        _damping(kind, xc)


def dispersion_correction(kind: str, xc: str, atoms: Atoms, charge: float, threads: int) -> Correction:
    """Images count along the periodic axes only."""
    damping, options = _damping(kind, xc), {"charge": charge} if kind == "d4" else {}
    # The packages wrap along open axes too, and know nothing of a molecule that straddles a face.
    positions = in_one_piece(atoms, ~atoms.pbc, vacuum_cuts(atoms))
    try:
        with threadpool_limits(threads, user_api="openmp"):
            model = _interface(kind).DispersionModel(
                atoms.numbers, positions / Bohr, lattice=atoms.cell.array / Bohr, periodic=atoms.pbc, **options
            )
            result = model.get_dispersion(damping, grad=True)
    except RuntimeError as error:
        raise NumericalFailure(f"{PACKAGES[kind]} failed: {error}") from error
    virial = np.array(result["virial"])
    stress = (virial + virial.T) / 2 / (atoms.cell.volume / Bohr**3)
    return Correction(float(result["energy"]), -np.array(result["gradient"]), stress)


def _interface(kind: str) -> Any:
    try:
        return import_module(f"{PACKAGES[kind]}.interface")
    except ImportError as error:
        raise MissingLibrary(
            f"dispersion={kind!r} needs the {PACKAGES[kind]} package: pip install {PACKAGES[kind]}"
        ) from error


def _damping(kind: str, xc: str) -> Any:
    """As published: D3(BJ) without the three-body term, and D4 with it."""
    interface, method = _interface(kind), METHODS.get(frozenset(xc.upper().split("+")), xc.lower())
    try:
        if kind == "d3bj":
            return interface.RationalDampingParam(method=method, atm=False)
        return interface.DampingParam(method=method, atm=True)
    except RuntimeError:
        raise BadInput(
            f"{PACKAGES[kind]} has no parameters for xc={xc!r}. Use PBE, PBEsol, revPBE, RPBE, r2SCAN, HSE06 or PBE0, "
            f"or leave dispersion={kind!r} out."
        ) from None
