"""XYZ and extended XYZ, tidied into the one spelling that ASE reads as it is meant."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator

from ase.data import chemical_symbols
from ase.io.extxyz import read_xyz

from ase_adaptive.jobs.formats.contents import Contents
from ase_adaptive.jobs.formats.elements import element_of

KEYS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
# ASE's name of each column that bears on the calculation, under the names that files have for it.
COLUMNS = {
    **{name: name for name in ("species", "pos", "move_mask", "initial_charges", "charges", "masses", "tags")},
    **dict.fromkeys(("initial_magmoms", "initial_magmom", "initial_magnetic_moments"), "initial_magmoms"),
    **dict.fromkeys(("magmoms", "magmom", "magnetic_moments", "magnetic_moment"), "magmoms"),
    "z": "Z",
}
TRUTHS = {"t": "T", "true": "T", "1": "T", "f": "F", "false": "F", "0": "F"}
STATEMENT = re.compile(
    r"(?<![\w-])(charge|multiplicity|mult)\s*[=:\s]\s*[\"']?([-+]?\d+\.?\d*)[\"']?(?=[\s,;)]|$)", re.I
)


def frames(lines: Iterable[str]) -> Iterator[list[str]]:
    """The lines of each. ASE would stop at the first empty line between two."""
    frame: list[str] = []
    for number, line in enumerate(lines, 1):
        if len(frame) != 1 and not line.strip():  # only a comment may be empty
            continue
        if frame and (len(frame) < int(frame[0]) + 2 or line.lstrip().startswith("VEC")):
            frame.append(line)
            continue
        if frame:
            yield frame
        if not (count := line.split()[0]).isdecimal():
            raise ValueError(f"line {number} should be a number of atoms, not {line.strip()[:40]!r}")
        frame = [count]
    if frame:
        yield frame


def read(frame: list[str]) -> Contents:
    if len(frame) < int(frame[0]) + 2:
        raise ValueError(f"it counts {frame[0]} atoms, but lists {max(len(frame) - 2, 0)} below the comment line")
    comment = re.sub(r"(?i)(?<!\S)(lattice|properties|pbc)\s*=\s*", lambda key: f"{KEYS[key[1].lower()]}=", frame[1])
    comment = re.sub(r"""(?<=\bpbc=)(["'\[{].*?["'\]}]|\S+)""", _periodicity, comment)
    columns = [("species", "S", 1), ("pos", "R", 3)]
    if match := re.search(r"""\bProperties=["']?([^\s"']+)""", comment):
        fields = match[1].split(":")
        triples = zip(fields[::3], fields[1::3], fields[2::3], strict=False)
        columns = [(COLUMNS.get(name.lower(), name), kind.upper(), int(width)) for name, kind, width in triples]
        if len({name for name, _, _ in columns}) < len(columns):  # two names for one thing: each keeps its own
            columns = [(name, *column[1:]) for name, column in zip(fields[::3], columns, strict=False)]
        comment = comment.replace(match[1], ":".join(f"{name}:{kind}:{width}" for name, kind, width in columns))
    if not any(name in ("pos", "positions") for name, _, _ in columns):
        raise ValueError("its Properties have no column pos")
    rows = [line if line.lstrip().startswith("VEC") else _row(line, columns) for line in frame[2:]]
    contents = Contents(next(read_xyz(io.StringIO("\n".join([frame[0], comment, *rows, ""])), 0)))
    _take_free_comment(contents, comment)
    return contents


def read_plain(frame: list[str]) -> Contents:
    """Symbols and positions, whatever the comment says of a cell or of other columns."""
    extension = r"""(?i)(?<!\S)(lattice|properties|pbc)\s*=\s*(["'].*?["']|[\[{][^=]*[\]}]|\S+)"""
    comment = [re.sub(extension, "", line) for line in frame[1:2]]
    return read([frame[0], *comment, *(line for line in frame[2:] if not line.lstrip().startswith("VEC"))])


def _periodicity(match: re.Match[str]) -> str:
    flags = [_truth(word) for word in re.findall(r"\w+", match[0])]
    return '"{}"'.format(" ".join(flags * 3 if len(flags) == 1 else flags))


def _truth(word: str) -> str:
    if (flag := TRUTHS.get(word.lower().strip("."))) is None:
        raise ValueError(f"{word!r} is neither T nor F")
    return flag


def _row(line: str, columns: list[tuple[str, str, int]]) -> str:
    words, kinds = line.split(), [(name, kind) for name, kind, width in columns for _ in range(width)]
    if len(words) < len(kinds):
        raise ValueError(f"{line.strip()!r} has {len(words)} columns, not {len(kinds)}")
    for i, (name, kind) in enumerate(kinds):
        if name == "species":
            words[i] = chemical_symbols[int(words[i])] if words[i].isdecimal() else element_of(words[i])
        elif kind == "L":
            words[i] = _truth(words[i])
        elif kind == "R":
            words[i] = words[i].lower().replace("d", "e")
    return " ".join(words)


def _take_free_comment(contents: Contents, comment: str) -> None:
    """What people write there in no fixed form."""
    info = contents.atoms.info
    for key, value in STATEMENT.findall(comment) if "Properties=" not in comment else ():
        info[key] = float(value)
    if (pair := re.fullmatch(r"\s*([-+]?\d) +([1-9])\s*", comment)) and (int(pair[1]), int(pair[2])) != (0, 1):
        option = "charge" if int(pair[1]) else "fixmagmom"
        contents.unused[option] = f"{comment.strip()!r}, which may be a charge and a multiplicity"
    if re.search(r"(?i)\bbohrs?\b(?!\s*mag)", comment) and "Properties=" not in comment:
        warnings.warn("The XYZ file's comment speaks of bohr, but its positions are taken to be in Å.", stacklevel=2)
