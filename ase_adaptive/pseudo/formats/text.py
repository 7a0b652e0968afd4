"""Numbers and lines as Fortran programs write them, and the limits that all readers share."""

import re

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.elements import MAX_L, SYMBOLS

MIN_MESH_POINTS = 16
MAX_MESH_POINTS = 20_000
MAX_FUNCTIONS = 32
# Far above any physical value, and far enough below overflow for every product that is formed later.
MAX_MAGNITUDE = 1e30
OTHER_FILE_ADVICE = 'Use a scalar-relativistic norm-conserving file, or pseudopotentials="pseudodojo".'


class Refused(Exception):
    """A file cannot be used. The message gives the cause and the remedy; the caller adds the file's name."""


class Malformed(Refused):
    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. The file is damaged or incomplete: fetch it again, or use another.")


class Unsupported(Refused):
    def __init__(self, kind: str) -> None:
        super().__init__(f"this pseudopotential {kind}, which is not supported. {OTHER_FILE_ADVICE}")


def numbers(text: str, what: str) -> Real:
    """All the numbers in `text`."""
    text = text.replace("D", "E").replace("d", "e").replace(",", " ")
    try:
        values = np.array(text.split(), dtype=float)
    except ValueError:
        values = np.array([_number_without_e(word, what) for word in text.split()])
    if "_" in text or not (np.abs(values) < MAX_MAGNITUDE).all():
        raise Malformed(f"{what} holds a value that is not a finite number of sensible size")
    return values


def _number_without_e(word: str, what: str) -> float:
    """Fortran drops the E from an exponent of three digits: 1.5-101."""
    try:
        return float(re.sub(r"(?<=\d)([-+]\d{3})$", r"E\1", word))
    except ValueError:
        raise Malformed(f"{what} holds {word[:30]!r} where a number belongs") from None


def number(word: str, what: str) -> float:
    values = numbers(word, what)
    if len(values) != 1:
        raise Malformed(f"{what} is {word[:30]!r}, not a number")
    return float(values[0])


def whole(value: float, what: str, lowest: int, highest: int) -> int:
    if value != round(value) or not lowest <= value <= highest:
        raise Malformed(f"{what} is {value:g}, but must be a whole number from {lowest} to {highest}")
    return round(value)


def mesh_size(value: float) -> int:
    return whole(value, "the number of mesh points", MIN_MESH_POINTS, MAX_MESH_POINTS)


def angular_momentum(value: float) -> int:
    if value > MAX_L:
        raise Unsupported(f"has a projector or orbital with l = {value:g}")
    return whole(value, "an angular momentum", 0, MAX_L)


def element(word: str) -> str:
    symbol = word.strip().capitalize()
    if symbol not in SYMBOLS[1:]:
        raise Malformed(f"its element is given as {word[:30]!r}")
    return symbol


def element_of_number(value: float) -> str:
    return SYMBOLS[whole(value, "the atomic number", 1, len(SYMBOLS) - 1)]


def checked_valence(valence: float, symbol: str) -> float:
    # Fractional atoms may hold a little more than the element does.
    if not 0.01 <= valence < SYMBOLS.index(symbol) + 1:
        raise Malformed(f"its valence is {valence:g}, which {symbol} cannot have")
    return valence


class Lines:
    """A cursor over the lines of a text that are not blank."""

    def __init__(self, text: str) -> None:
        self._lines = [line for line in text.split("\n") if line and not line.isspace()]
        self._position = 0

    @property
    def exhausted(self) -> bool:
        return self._position == len(self._lines)

    def take(self, count: int, what: str) -> list[str]:
        lines = self._lines[self._position : self._position + count]
        if len(lines) < count:
            raise Malformed(f"it is truncated: {what} is missing or cut short")
        self._position += count
        return lines

    def words(self, what: str) -> list[str]:
        return self.take(1, what)[0].replace(",", " ").split()

    def leading(self, count: int, what: str) -> list[float]:
        """The first `count` numbers of the next line. A label may follow them."""
        return leading_numbers(self.words(what), count, what)

    def wrapped(self, count: int, what: str) -> Real:
        """`count` numbers that fill as many lines as they need."""
        words: list[str] = []
        while len(words) < count:
            words += self.words(what)
        if len(words) > count:
            raise Malformed(f"{what} has more than the {count} values announced")
        return numbers(" ".join(words), what)


def leading_numbers(words: list[str], count: int, what: str) -> list[float]:
    if len(words) < count:
        raise Malformed(f"{what} has {len(words)} values, not {count}")
    return numbers(" ".join(words[:count]), what).tolist()
