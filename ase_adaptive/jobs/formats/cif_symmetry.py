"""The symmetry operations of a CIF: those it lists, or those of the setting that it names."""

import re
import warnings
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import spglib
from ase.spacegroup.spacegroup import Spacegroup, SpacegroupError

from ase_adaptive.jobs.formats.cif_syntax import Block, first

SETTINGS = range(1, 531)  # Hall's, as spglib numbers them
# Before 1992 the double glide e was named by one of its directions.
OLD_NAMES = {"abm2": "aem2", "aba2": "aea2", "cmca": "cmce", "cmma": "cmme", "ccca": "ccce"}


class Operation(NamedTuple):
    rotation: np.ndarray
    translation: np.ndarray
    time: int = 1  # -1 reverses the moments


def possible_groups(block: Block, cell: np.ndarray) -> list[list[Operation]]:
    """More than one if the file leaves the origin open."""
    if magnetic := first(block, "_space_group_symop_magn_operation_xyz"):
        centrings = [_operation(text) for text in first(block, "_space_group_symop_magn_centering_xyz") or ["x,y,z"]]
        operations = [_operation(text) for text in magnetic]
        return [[Operation(r @ a, r @ b + t, s * c) for r, t, s in centrings for a, b, c in operations]]
    if listed := first(block, "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"):
        return [[_operation(text) for text in listed]]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        groups = [(setting, _operations(setting)) for setting in _named_settings(block)]
    if not (fitting := [(setting, group) for setting, group in groups if _fits(group, cell)]):
        raise ValueError("its cell lacks the symmetry of its space group")
    axes = fitting[0][0].choice.lstrip("12")
    return [group for setting, group in fitting if setting.choice.lstrip("12") == axes]


def _operation(text: str) -> Operation:
    parts, matrix = text.lower().replace(" ", "").split(","), np.zeros((3, 4))
    term = r"([-+]?)(\d+/[1-9]\d*|\d*\.?\d*)\*?([xyz]?)"
    if len(parts) < 3 or parts[3:] not in ([], ["1"], ["+1"], ["-1"]) or re.search(r"[^-+*/.,\dxyz]", "".join(parts)):
        raise ValueError(f"{text!r} is no symmetry operation")
    for row, part in zip(matrix, parts, strict=False):
        for sign, factor, axis in re.findall(term, part):
            if factor or axis:
                row["xyz".index(axis) if axis else 3] += float(Fraction(sign + (factor or "1")))
    if abs(abs(np.linalg.det(matrix[:, :3])) - 1) > 1e-6:
        raise ValueError(f"{text!r} is no symmetry operation")
    return Operation(matrix[:, :3], matrix[:, 3], int(parts[3]) if parts[3:] else 1)


def _named_settings(block: Block) -> list[Any]:
    def value(*tags: str) -> str:
        return "".join(first(block, *tags)[:1]).lower()

    settings: list[Any] = [spglib.get_spacegroup_type(setting) for setting in SETTINGS]
    hall = value("_space_group_name_hall", "_symmetry_space_group_name_hall").split()
    if named := [setting for setting in settings if setting.hall_symbol.lower().split() == hall]:
        return named
    symbol = value("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_ref")
    number = value("_space_group_it_number", "_symmetry_int_tables_number")
    if not symbol and not number:
        if hall or any(tag.startswith(("_space_group_magn", "_space_group_symop_magn")) for tag in block):
            raise ValueError("its Hall symbol or magnetic space group needs a list of the operations")
        return settings[:1]
    name, _, choice = re.sub(r"[\s_()]", "", symbol).partition(":")
    if not choice and re.search(r"\w[szhr]$", name):  # the suffixes of the ICSD
        name, choice = name[:-1], {"s": "1", "z": "2"}.get(name[-1], name[-1])
    choice = choice or value("_symmetry_space_group_setting", "_space_group_it_coordinate_system_code")
    named = [setting for setting in settings if OLD_NAMES.get(name, name) in _names(setting)]
    if not symbol:
        named = [setting for setting in settings if str(setting.number) == number]
    if not named or (number and str(named[0].number) != number):
        raise ValueError(f"its space group ({symbol} {number}) is unknown or at odds with itself; list the operations")
    return [setting for setting in named if choice and setting.choice.lower().startswith(choice)] or named


def _names(setting: Any) -> set[str]:
    names = [setting.international_full, *setting.international.split("=")]
    if setting.number < 16:  # a monoclinic symbol is often written without its 1s, whatever the setting
        names = [names[0], " ".join(part for part in names[0].split() if part != "1")]
    spellings = {re.sub(r"[\s_]", "", name).lower() for name in names}
    return spellings | {name.replace("-3", "3") for name in spellings if setting.number > 194}


def _operations(setting: Any) -> list[Operation]:
    """In ASE's order if it knows the setting, since options name atoms by their index."""
    found: Any = spglib.get_symmetry_from_database(setting.hall_number)
    group = [Operation(*pair) for pair in zip(found["rotations"], found["translations"], strict=True)]
    for choice in 1, 2:
        try:
            known = [Operation(*pair) for pair in Spacegroup(setting.number, choice).get_symop()]
        except SpacegroupError:
            break
        if set(map(_key, known)) == set(map(_key, group)):
            return known
    return group


def _key(operation: Operation) -> tuple[int, ...]:
    return (*operation.rotation.ravel(), *np.rint(24 * operation.translation).astype(int) % 24)


def _fits(group: list[Operation], cell: np.ndarray) -> bool:
    metric = cell @ cell.T
    return all(abs(r.T @ metric @ r - metric).max() < 0.01 * metric.max() for r, _, _ in group)
