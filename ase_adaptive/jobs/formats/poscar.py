"""VASP's POSCAR, tidied into the one spelling that ASE reads as it is meant."""

import io
import re
import warnings
from itertools import takewhile

from ase import Atoms
from ase.io.vasp import read_vasp

from ase_adaptive.jobs.formats.elements import ELEMENTS, element_of

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


def read(text: str, path: str) -> Atoms:
    title, *lines = text.split("\n")
    rows = [words for line in lines if (words := re.split("[!#]", line)[0].split())]
    if not title.strip() and rows and not _numbers(rows[0]):  # empty lines above the title
        title = " ".join(rows.pop(0))
    if len(rows) < 6 or not _numbers(rows[0]) or any(len(_numbers(row)) < 3 for row in rows[1:4]):
        raise ValueError("a POSCAR starts with a title, a scale and three cell vectors")
    head, rows = [[title], _numbers(rows[0]), *(_numbers(row) for row in rows[1:4])], rows[4:]
    species = [] if _numbers(rows[0]) else [element_of(label) for label in rows.pop(0)]
    counts = _numbers(rows.pop(0))
    if not counts or not all(map(str.isdecimal, counts)) or (species and len(species) != len(counts)):
        raise ValueError("each species needs one whole number of atoms")
    head += [species, counts] if species else [counts]
    if selective := bool(rows) and rows[0][0][0] in "sS":
        head.append(rows.pop(0))
    head.append(rows.pop(0) if rows and not _numbers(rows[0]) else ["Direct"])  # as VASP takes an empty line
    total = sum(map(int, counts))
    sites = [_site(row, selective) for row in rows[:total]]
    if len(sites) < total:
        raise ValueError(f"it counts {total} atoms, but lists {len(sites)}")
    further = list(takewhile(lambda row: len(row) >= 3, map(_numbers, rows[total:])))
    if len(further) >= total and re.search(r"\n\s*\n", "\n".join(lines).strip()):  # velocities follow an empty line
        sites += [[], *(row[:3] for row in further[:total])]
    elif further:
        warnings.warn(f"The POSCAR counts {total} atoms, but lists {len(further)} more, unused.", stacklevel=2)
    stream = io.StringIO("".join(" ".join(row) + "\n" for row in head + sites))
    stream.name = path  # without a line of species, ASE looks for a POTCAR beside the file
    atoms = read_vasp(stream)
    if not species:
        warnings.warn(
            f"The POSCAR has no line of species. By its title or a POTCAR it is {atoms.symbols}.", stacklevel=2
        )
    _check_labels(atoms, rows)
    return atoms


def _numbers(words: list[str]) -> list[str]:
    """Those that a line starts with, without Fortran's D for the exponent."""
    end = next((i for i, word in enumerate(words) if not NUMBER.fullmatch(word)), len(words))
    return [word.lower().replace("d", "e") for word in words[:end]]


def _site(words: list[str], selective: bool) -> list[str]:
    position, flags = _numbers(words)[:3], [word.lstrip(".")[:1].upper() for word in words[3:6]] * selective
    if len(position) < 3 or (selective and (len(flags) < 3 or not set(flags) <= {"T", "F"})):
        raise ValueError(f"{' '.join(words)!r} is not three coordinates" + " and three flags, T or F" * selective)
    return position + flags


def _check_labels(atoms: Atoms, rows: list[list[str]]) -> None:
    """VASP goes by the counts alone, so a hand's edit of the list easily means something else."""
    labels = [row[-1] if len(row) in (4, 7) else "" for row in rows]
    if any(label in ELEMENTS and label != symbol for label, symbol in zip(labels, atoms.symbols, strict=False)):
        warnings.warn(f"The POSCAR's counts give {atoms.symbols}, but its positions have other labels.", stacklevel=2)
