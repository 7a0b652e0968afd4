"""The keywords that a structure file brings with it. Options override them."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from ase import Atoms

from ase_adaptive.jobs.formats.contents import Contents
from ase_adaptive.jobs.structure import Changes
from ase_adaptive.parameters import FIXED_BY_PROTOCOLS

EXTENSIVE = ("charge", "fixmagmom")


def inherited_keywords(
    contents: Contents, atoms: Atoms, changes: Changes, settled: Iterable[str], present: Mapping[str, Any]
) -> dict[str, Any]:
    """``atoms`` are the file's after the options have changed them.

    ``settled`` names the keywords that the user has chosen, and ``present`` are the calculator's.
    """
    given = set(settled) | ({"pbc"} if changes.pbc else set())
    keywords = contents.keywords | contents.stored
    if "protocol" in given and present["protocol"] != contents.stored.get("protocol"):
        given |= FIXED_BY_PROTOCOLS - {"spinpol", "ground_state"}  # those two are about the system, not the accuracy
    if present["spinpol"] is False:
        given.add("fixmagmom")
    if changes.magmoms is not None or present["fixmagmom"] is not False:
        given.add("spinpol")
    if "xc" in given and present["xc"] != contents.stored.get("xc"):
        given.add("exchange")
    if changes.pbc:
        given.add("electrostatics")
    if given & {"ecut", "pseudopotentials"}:
        given |= {"ecut_density", "ecut_xc"}
    if given & {"ecut_density", "ecut_xc"} or not np.allclose(atoms.cell, contents.atoms.cell, atol=0.01):
        given.add("gpts")
    for option, statement in contents.unused.items():
        if option not in given and option not in keywords:
            warnings.warn(f"The file says {statement}, which is not used. Pass --{option} to settle it.", stacklevel=2)
    keywords = {name: value for name, value in keywords.items() if name not in given}
    return (
        keywords if len(atoms) == len(contents.atoms) else _for_smaller_cell(keywords, len(atoms) / len(contents.atoms))
    )


def _for_smaller_cell(keywords: dict[str, Any], share: float) -> dict[str, Any]:
    if lost := [name for name, value in keywords.items() if _needs_its_cell(name, value)]:
        warnings.warn(f"The file's {', '.join(lost)} cannot be carried over to the primitive cell.", stacklevel=2)
    return {
        name: value * share if name in EXTENSIVE and not isinstance(value, bool) else value
        for name, value in keywords.items()
        if name not in lost
    }


def _needs_its_cell(name: str, value: Any) -> bool:
    if name == "kpts":
        return not isinstance(value, Mapping) or "size" in value
    if name == "exchange":
        return "qpts" in (value or {})
    return name == "nbands" or (isinstance(value, Mapping) and any(str(key).isdecimal() for key in value))
