"""Atoms in a restart file. ase.io is imported only for constraints, since it takes longer than a small calculation."""

import copy
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from ase_adaptive.numerics.arrays import Array
from ase_adaptive.restart.archive import MAX_NESTING, nesting
from ase_adaptive.warnings import LostConstraintWarning


def encode_atoms(atoms: Atoms) -> tuple[dict[str, Any], dict[str, Array]]:
    """The part for the header, and the arrays. Entries of ``atoms.info`` that JSON cannot hold are left out."""
    info = {}
    for key, value in atoms.info.items():
        try:
            plain = json.loads(json.dumps(value, default=_numpy_as_python))
        except (TypeError, ValueError, RecursionError):
            continue
        if nesting(plain) <= MAX_NESTING - 3:
            info[str(key)] = plain
    constraints = [text for constraint in atoms.constraints if (text := _encode_constraint(constraint))]
    header = {"cell": atoms.cell.array.tolist(), "pbc": atoms.pbc.tolist(), "info": info, "constraints": constraints}
    return header, {name: array for name, array in atoms.arrays.items() if array.dtype.kind in "biufc"}


def decode_atoms(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Atoms:
    atoms = Atoms(arrays["numbers"], arrays["positions"], cell=header["cell"], pbc=header["pbc"], info=header["info"])
    for name, array in arrays.items():
        if name not in atoms.arrays:
            atoms.new_array(name, array)
    if header["constraints"]:
        from ase.constraints import dict2constraint
        from ase.io.jsonio import decode

        constraints = [dict2constraint(decode(text)) for text in header["constraints"]]
        atoms.constraints = [constraint for constraint in constraints if _fits(constraint, atoms)]
    return atoms


def _fits(constraint: Any, atoms: Atoms) -> bool:
    """ASE finds an index out of range only when it first applies the constraint. The results are sound without it."""
    try:
        with np.errstate(all="ignore"):
            copy.deepcopy(constraint).adjust_forces(atoms.copy(), np.zeros((len(atoms), 3)))
    except IndexError:
        name = type(constraint).__name__
        warnings.warn(
            f"The saved {name} names an atom that the structure lacks, and is left out.",
            LostConstraintWarning,
            stacklevel=2,
        )
        return False
    except Exception:  # some need a calculator, or forces that are not zero
        pass
    return True


def _numpy_as_python(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError


def _encode_constraint(constraint: Any) -> str | None:
    from ase.constraints import dict2constraint
    from ase.io.jsonio import decode, encode

    try:
        text = encode(constraint.todict())
        dict2constraint(decode(text))  # a user's own class could be written, but would make the file unreadable
    except (AttributeError, LookupError, NotImplementedError, TypeError, ValueError):
        warnings.warn(
            f"{type(constraint).__name__} cannot be saved. Set it again after a restart.",
            LostConstraintWarning,
            stacklevel=2,
        )
        return None
    return text
