"""The input of pw.x, after Quantum ESPRESSO's INPUT_PW. ASE's reader knows one species of each element, and ibrav=0."""

import re
import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, ground_state_magnetic_moments
from ase.io.espresso import (
    convert_constraint_flags,
    get_atomic_positions,
    get_cell_parameters,
    label_to_symbol,
    str_to_value,
    units,
)

from ase_adaptive.jobs.formats.contents import Contents

QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
CARD = re.compile(r"(?i)^(atomic_\w+|cell_parameters|k_points|hubbard|constraints)(?![a-z_])")
# What changes the model, under the option that does the like here. The cutoff and the mesh are the user's to choose.
UNUSED = {
    "input_dft": "xc",
    "lda_plus_u": "hubbard",
    "vdw_corr": "dispersion",
    "london": "dispersion",
    "lspinorb": "spinorbit",
    "assume_isolated": "pbc",
    "dipfield": "pbc",
}
UNAVAILABLE = ("eamp", "lelfield", "gate", "lfcp", "constrained_magnetization")
NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)


def read(text: str) -> Contents:
    settings, cards = _parsed(text)
    if missing := [name for name in ("ibrav", "nat", "ntyp") if name not in settings]:
        raise ValueError(f"&SYSTEM lacks {' and '.join(missing)}")
    if settings.get("space_group"):
        raise ValueError("space_group is not supported; list every atom")
    cell, alat = _cell(settings, cards)
    species = [line.split()[0].lower() for line in _card(cards, "ATOMIC_SPECIES", settings["ntyp"])]
    _card(cards, "ATOMIC_POSITIONS", settings["nat"])
    labels, positions, flags = zip(*get_atomic_positions(cards, settings["nat"], cell, alat), strict=True)
    if strangers := [label for label in labels if label.lower() not in species]:
        raise ValueError(f"ATOMIC_SPECIES lacks {strangers[0]}")
    atoms = Atoms([label_to_symbol(label) for label in labels], positions, cell=cell, pbc=True)
    atoms.set_constraint(convert_constraint_flags(flags))
    if (moments := _moments(settings, species)[[species.index(name.lower()) for name in labels]]).any():
        atoms.set_initial_magnetic_moments(moments)

    contents = Contents(atoms)
    if settings.get("tot_charge"):
        contents.keywords["charge"] = settings["tot_charge"]
    if settings.get("nspin") == 2 and settings.get("tot_magnetization", -10000) != -10000:  # pw.x's "not set"
        contents.keywords["fixmagmom"] = float(settings["tot_magnetization"])
    given = {name: value for name, value in settings.items() if value and str(value).lower() != "none"}
    if str(given.get("input_dft")).upper() == "PBE":
        del given["input_dft"]
    contents.unused = {option: f"{name}={given[name]}" for name, option in UNUSED.items() if name in given}
    if any(line.startswith("HUBBARD") for line in cards):
        contents.unused["hubbard"] = "that there is a Hubbard U"
    lost = [name for name in UNAVAILABLE if name in given] + ["CONSTRAINTS"] * ("CONSTRAINTS" in cards)
    if lost:
        warnings.warn(f"The calculation is without the pw.x input's {', '.join(lost)}.", stacklevel=2)
    return contents


def _parsed(text: str) -> tuple[dict[str, Any], list[str]]:
    """The variables of all namelists, in lower case, and the lines of the cards."""
    text = re.sub(rf"({QUOTED})|[!#].*", lambda match: match[1] or "", text)
    text = re.sub(r"\(\s*(\d+)\s*\)", r"(\1)", text)
    namelist = re.compile(rf"""^[ \t]*&\w+((?:{QUOTED}|[^/&'"])*)(?:/|&end)""", re.IGNORECASE | re.MULTILINE)
    settings = {}
    assignment = rf"(\w+)\s*(?:\(([\d\s,]+)\))?\s*=\s*((?:(?:{QUOTED}|[^\s,=]+)(?![^\s,])(?!\s*[=(])[\s,]*)+)"
    for name, index, values in re.findall(assignment, "\n".join(namelist.findall(text))):
        items = re.findall(rf"{QUOTED}|[^\s,]+", values)
        is_array = name.lower() in ("celldm", "starting_magnetization", "angle1", "angle2")
        for place, item in enumerate(items, int(index or 1) if is_array else 0):  # an array may be given as a list
            value = item[1:-1] if item[0] in "'\"" else str_to_value(item.lower())
            settings[f"{name.lower()}({place})" if is_array else name.lower()] = value
    lines = (line.replace(",", " ").strip() for line in namelist.sub("", text).split("\n"))
    return settings, [CARD.sub(lambda match: match[0].upper(), line) for line in lines if line]


def _card(cards: list[str], name: str, count: int) -> list[str]:
    start = next((i + 1 for i, line in enumerate(cards) if line.startswith(name)), len(cards))
    end = next((i for i in range(start, len(cards)) if CARD.match(cards[i]) or len(cards[i].split()) < 3), len(cards))
    if end - start < count:
        raise ValueError(f"{name} has {end - start} lines, not {count}")
    if end - start > count:
        warnings.warn(f"Only the first {count} of the {end - start} lines of {name} count, as in pw.x.", stacklevel=2)
    return cards[start : start + count]


def _moments(settings: dict[str, Any], species: list[str]) -> np.ndarray:
    """Of each species in μB, as vectors if the input is not collinear."""
    start, polar, azimuth = (
        np.array([settings.get(f"{name}({i + 1})", 0) for i in range(len(species))], float)
        for name in ("starting_magnetization", "angle1", "angle2")
    )
    is_vector = settings.get("noncolin") or settings.get("nspin") == 4
    if start.any() and settings.get("nspin") != 2 and not is_vector:
        warnings.warn("Without nspin=2 the input's starting_magnetization is unused, as in pw.x.", stacklevel=2)
        return np.zeros(len(species))
    if abs(start).max() < 1:  # shares of the valence, not μB
        numbers = [atomic_numbers[label_to_symbol(label)] for label in species]
        valences = [number - max(core for core in NOBLE_GASES if core < number) for number in numbers]
        most = np.maximum(ground_state_magnetic_moments[numbers], 1)
        start = np.clip(start * valences, -most, most)
    if not is_vector:
        return start
    polar, azimuth = np.radians(polar), np.radians(azimuth)
    return (start * [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]).T


def _cell(settings: dict[str, Any], cards: list[str]) -> tuple[np.ndarray, float]:
    """The cell and alat, in Å."""
    ibrav, alat = settings["ibrav"], settings.get("celldm(1)", 0) * units["Bohr"] or settings.get("a")
    if ibrav == 0:
        _card(cards, "CELL_PARAMETERS", 3)
        cell = get_cell_parameters(cards, alat)[0]
        return cell, alat or float(np.linalg.norm(cell[0]))
    if not alat:
        raise ValueError(f"ibrav={ibrav} needs celldm(1) or A")
    if "a" in settings:
        b, c, ab, ac, bc = (settings.get(name, 0) for name in ("b", "c", "cosab", "cosac", "cosbc"))
        shape = [b / alat, c / alat, *((bc, ac, ab) if ibrav == 14 else (ab, ac, 0))]
    else:
        shape = [settings.get(f"celldm({i})", 0) for i in range(2, 7)]
    with np.errstate(all="ignore"):
        cell = alat * _bravais_lattice(ibrav, *shape)
    if not np.isfinite(cell).all() or np.linalg.matrix_rank(cell) < 3:
        raise ValueError(f"the lengths and cosines of ibrav={ibrav} give no cell")
    return cell, alat


def _bravais_lattice(ibrav: int, b: float, c: float, cos4: float, cos5: float, cos6: float) -> np.ndarray:
    """In units of a, from celldm(2) to celldm(6)."""
    sin4, sin5, sin6 = np.sqrt(1 - np.square([cos4, cos5, cos6]))
    tx, ty, tz = np.sqrt([(1 - cos4) / 2, (1 - cos4) / 6, (1 + 2 * cos4) / 3])
    u, v = (tz - 2 * 2**0.5 * ty) / 3**0.5, (tz + 2**0.5 * ty) / 3**0.5
    y = (cos4 - cos5 * cos6) / sin6
    lattices: dict[int, Any] = {
        1: np.eye(3),
        2: [(-0.5, 0, 0.5), (0, 0.5, 0.5), (-0.5, 0.5, 0)],
        3: [(0.5, 0.5, 0.5), (-0.5, 0.5, 0.5), (-0.5, -0.5, 0.5)],
        -3: 0.5 - np.eye(3),
        4: [(1, 0, 0), (-0.5, 3**0.5 / 2, 0), (0, 0, c)],
        5: [(tx, -ty, tz), (0, 2 * ty, tz), (-tx, -ty, tz)],
        -5: [(u, v, v), (v, u, v), (v, v, u)],
        6: np.diag([1, 1, c]),
        7: [(0.5, -0.5, c / 2), (0.5, 0.5, c / 2), (-0.5, -0.5, c / 2)],
        8: np.diag([1, b, c]),
        9: [(0.5, b / 2, 0), (-0.5, b / 2, 0), (0, 0, c)],
        -9: [(0.5, -b / 2, 0), (0.5, b / 2, 0), (0, 0, c)],
        91: [(1, 0, 0), (0, b / 2, -c / 2), (0, b / 2, c / 2)],
        10: [(0.5, 0, c / 2), (0.5, b / 2, 0), (0, b / 2, c / 2)],
        11: [(0.5, b / 2, c / 2), (-0.5, b / 2, c / 2), (-0.5, -b / 2, c / 2)],
        12: [(1, 0, 0), (b * cos4, b * sin4, 0), (0, 0, c)],
        -12: [(1, 0, 0), (0, b, 0), (c * cos5, 0, c * sin5)],
        13: [(0.5, 0, -c / 2), (b * cos4, b * sin4, 0), (0.5, 0, c / 2)],
        -13: [(0.5, b / 2, 0), (-0.5, b / 2, 0), (c * cos5, 0, c * sin5)],
        14: [(1, 0, 0), (b * cos6, b * sin6, 0), (c * cos5, c * y, c * np.sqrt(sin5**2 - y**2))],
    }
    if ibrav not in lattices:
        raise ValueError(f"there is no ibrav={ibrav}")
    return np.array(lattices[ibrav], float)
