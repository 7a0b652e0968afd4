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
OTHER_FILE_ADVICE = 'Use another scalar-relativistic file, or a table such as pseudopotentials="gpaw".'


class Refused(Exception):
    """A file cannot be used. The message gives the cause and the remedy; the caller adds the file's name."""


class Malformed(Refused):
    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. The file is damaged or incomplete: fetch it again, or use another.")


class Unsupported(Refused):
    def __init__(self, kind: str) -> None:
        super().__init__(f"this pseudopotential {kind}, which is not supported. {OTHER_FILE_ADVICE}")


class BeyondLimits(Refused):
    """For a file that may well be sound."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. That is outside the limits of this reader: use another file.")


def as_typed(text: str) -> str:
    """Undo what copying from a web page or a PDF does to spaces and signs, and drop the end mark of DOS."""
    for found, meant in (("\N{NO-BREAK SPACE}", " "), ("\N{MINUS SIGN}", "-"), ("\N{ZERO WIDTH NO-BREAK SPACE}", "")):
        text = text.replace(found, meant)
    return text.rstrip("\x1a")


def numbers(text: str, what: str) -> Real:
    """All the numbers in `text`, which must be of sensible size."""
    values = fortran_values(text, what)
    if "_" in text or not (np.abs(values) < MAX_MAGNITUDE).all():
        raise Malformed(f"{what} holds a value that is not a finite number of sensible size")
    return values


def fortran_values(text: str, what: str) -> Real:
    words = text.replace("D", "E").replace("d", "e").replace(",", " ").split()
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return np.array([_number_without_e(word, what) for word in _repeated(words, what)])


def _repeated(words: list[str], what: str) -> list[str]:
    """Fortran's free format writes 3*0.0 for three zeros."""
    expanded: list[str] = []
    for word in words:
        if repeat := re.fullmatch(r"([0-9]{1,6})\*(.+)", word):
            if len(expanded) + int(repeat[1]) > MAX_MESH_POINTS:
                raise BeyondLimits(f"{what} has more than {MAX_MESH_POINTS} values")
            expanded += [repeat[2]] * int(repeat[1])
        else:
            expanded.append(word)
    return expanded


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
    if value > 0 and not MIN_MESH_POINTS <= value <= MAX_MESH_POINTS:
        raise BeyondLimits(f"its mesh has {value:g} points, not from {MIN_MESH_POINTS} to {MAX_MESH_POINTS}")
    return whole(value, "the number of mesh points", MIN_MESH_POINTS, MAX_MESH_POINTS)


def function_count(value: float, what: str) -> int:
    if value > MAX_FUNCTIONS:
        raise BeyondLimits(f"it has {value:g} {what}, more than {MAX_FUNCTIONS}")
    return whole(value, f"the number of {what}", 0, MAX_FUNCTIONS)


def angular_momentum(value: float) -> int:
    if value > MAX_L:
        raise Unsupported(f"has a projector or orbital with l = {value:g}")
    return whole(value, "an angular momentum", 0, MAX_L)


def element(word: str) -> str:
    """From a symbol, a label such as Fe_sp or H1.25, or an atomic number."""
    word = word.strip().strip("'\"")
    if re.fullmatch(r"[0-9]{1,3}", word):
        return element_of_number(int(word))
    symbol = re.split(r"[^A-Za-z]", word, maxsplit=1)[0].capitalize()
    if symbol not in SYMBOLS[1:]:
        raise Refused(f"its element is given as {word[:30]!r}, which is no chemical symbol. Write one in its place.")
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
        """`count` numbers that fill as many lines as they need. As in Fortran, the rest of the last line is skipped."""
        words: list[str] = []
        while len(words) < count:
            line = self.words(what)
            words += _repeated(line, what) if "*" in "".join(line) else line
        return numbers(" ".join(words[:count]), what)


def leading_numbers(words: list[str], count: int, what: str) -> list[float]:
    if len(words) < count:
        raise Malformed(f"{what} has {len(words)} values, not {count}")
    return numbers(" ".join(words[:count]), what).tolist()
