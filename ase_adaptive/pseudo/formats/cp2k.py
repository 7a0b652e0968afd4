"""One GTH pseudopotential in the layout of CP2K's GTH_POTENTIALS."""

import re

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.elements import MAX_L
from ase_adaptive.pseudo.formats.text import (
    Lines,
    Malformed,
    Refused,
    Unsupported,
    checked_valence,
    element,
    leading_numbers,
    numbers,
    whole,
)
from ase_adaptive.pseudo.functionals import normalised_functional
from ase_adaptive.pseudo.gth import GthChannel, GthParameters, symmetric_from_triangle

MAX_LOCAL_COEFFICIENTS = 4
MAX_PROJECTORS = 3
MIN_RADIUS, MAX_RADIUS = 0.02, 5.0


def read_cp2k(text: str) -> GthParameters:
    text = re.sub(r"[#!].*", "", text)
    lines = Lines(text)
    title = lines.take(1, "the title")[0]
    symbol = element(title.split()[0])
    if re.search(r"(?i)\bNLCC\b", text.replace(title, "", 1)):
        raise Unsupported("is a GTH potential with a core correction")
    electrons = numbers(lines.take(1, "the electron counts")[0], "the line of electron counts")
    valence = sum(whole(count, "an electron count", 0, 118) for count in electrons)
    radius, coefficients = read_local(lines)
    count = whole(lines.leading(1, "the number of channels")[0], "the number of channels", 0, MAX_L + 1)
    channels = tuple(read_channel(lines) for _ in range(count))
    if not lines.exhausted:
        raise Refused(
            f"more follows its first entry, for {symbol}. Put the one entry that you want in a file of its own, or "
            'name an entry of the embedded table, such as {"Si": "GTH-PBE-q4"}.'
        )
    named = re.search(r"(?i)GTH-(\w+)", title)
    functional = normalised_functional(named[1]) if named else None
    return GthParameters(symbol, checked_valence(float(valence), symbol), functional, radius, coefficients, channels)


def checked_radius(radius: float) -> float:
    if not MIN_RADIUS <= radius <= MAX_RADIUS:
        raise Malformed(f"it has a radius of {radius:g} bohr, outside {MIN_RADIUS:g} to {MAX_RADIUS:g}")
    return radius


def read_local(lines: Lines) -> tuple[float, tuple[float, ...]]:
    """A line "r_loc n C_1 … C_n"."""
    radius, values = _radius_and_row(lines, "the local part", MAX_LOCAL_COEFFICIENTS)
    return checked_radius(radius), tuple(values)


def read_channel(lines: Lines) -> GthChannel:
    """A line "r_l n h_11 … h_1n", then the other rows of the upper triangle."""
    radius, first_row = _radius_and_row(lines, "a nonlocal channel", MAX_PROJECTORS)
    return GthChannel(checked_radius(radius) if first_row else radius, _triangle(lines, first_row))


def _radius_and_row(lines: Lines, what: str, longest: int) -> tuple[float, list[float]]:
    words = lines.words(what)
    radius, count = leading_numbers(words, 2, what)
    return radius, leading_numbers(words[2:], whole(count, f"the number of terms in {what}", 0, longest), what)


def _triangle(lines: Lines, first_row: list[float]) -> Real:
    size = len(first_row)
    rest = [value for length in range(size - 1, 0, -1) for value in lines.leading(length, "a row of h")]
    return symmetric_from_triangle(size, first_row + rest)
