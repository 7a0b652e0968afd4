"""Readers of single values. Each returns a plain Python value, or raises BadInput with what it expected."""

import math
import os
import re
import reprlib
import sys
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from pathlib import PurePath
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from ase_adaptive.errors import BadInput

Reader = Callable[[Any], Any]


def expected(what: str, value: Any) -> BadInput:
    return BadInput(f"expected {what}, not {reprlib.repr(value)}.")


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that names the nearest known word; empty when none is near."""
    nearest = get_close_matches(word.lower(), list(known), n=1, cutoff=cutoff)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def plain(value: Any) -> Any:
    """A numpy value as its Python counterpart, and a tuple as a list."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value


def optional(read: Reader) -> Reader:
    return lambda value: None if value is None else read(value)


def flag(value: Any, what: str = "True or False") -> bool:
    if isinstance(plain(value), int) and value in (0, 1):
        return bool(value)
    raise expected(what, value)


def flag_or_auto(value: Any) -> bool | str:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    return flag(value, 'True or False, or "auto"')


def number(value: Any, what: str = "a finite number", accept: Callable[[float], bool] = math.isfinite) -> float:
    value = plain(value)
    # The comparison also stops NaN, and integers too large for a float.
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300 and accept(float(value)):
        return float(value)
    raise expected(what, value)


def positive(value: Any, what: str = "a positive number") -> float:
    return number(value, what, lambda x: x > 0)


def non_negative(value: Any, what: str = "a number, 0 or more") -> float:
    return number(value, what, lambda x: x >= 0)


def integer(value: Any, minimum: int = 1, what: str | None = None) -> int:
    return int(number(value, what or f"a whole number, {minimum} or more", lambda x: x.is_integer() and x >= minimum))


def machine_integer(value: Any, minimum: int = 1, what: str | None = None) -> int:
    """One that can be the length of something."""
    if (whole := integer(value, minimum, what)) > sys.maxsize:
        raise expected(f"at most {sys.maxsize}", value)
    return whole


def three_sizes(value: Any) -> list[int]:
    sizes = plain(value)
    if not isinstance(sizes, list) or len(sizes) != 3:
        raise expected("three whole numbers", value)
    return [machine_integer(size) for size in sizes]


def choice(value: Any, names: Iterable[str], aliases: Mapping[str, str] | None = None) -> str:
    """One of `names`, whatever the letter case and the punctuation."""
    spellings = {name: name for name in names}
    listing = "one of " + ", ".join(map(repr, spellings))
    if not isinstance(value, str):
        raise expected(listing, value)
    for spelling, name in {**spellings, **(aliases or {})}.items():
        if _letters(value) == _letters(spelling):
            return name
    raise BadInput(f"{expected(listing, value)}{suggestion(value, spellings)}")


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).lower()


def path(value: Any, what: str = "a path") -> str:
    if isinstance(value, str | os.PathLike):
        text = os.fsdecode(value)
        if text.strip() and "\0" not in text:
            return str(PurePath(text))
    raise expected(what, value)


def entries(value: Any, keys: Iterable[str]) -> dict[str, Any]:
    """A dict whose keys are among `keys`, in any letter case."""
    keys = tuple(keys)
    if not isinstance(value, Mapping):
        raise expected(f"a dict with keys among {', '.join(map(repr, keys))}", value)
    return keyed(value, lambda key: choice(key, keys), lambda item: item)


def keyed(value: Mapping[Any, Any], read_key: Callable[[Any], str], read_item: Reader) -> dict[str, Any]:
    """A dict with each key and item read. Two spellings of one key are an error, since one would be lost."""
    result = {}
    for typed, item in value.items():
        key = read_key(typed)
        if key in result:
            raise BadInput(f"{key!r} is given twice.")
        result[key] = read_item(item)
    return result


def symbol_or_index(key: Any) -> str:
    """A chemical symbol, or an atom index in digits, since JSON has no other keys than strings."""
    what = "a chemical symbol or an atom index (0 or more) as a key"
    if not isinstance(key, str):
        return str(integer(key, 0, what))
    if re.fullmatch(r"[0-9]{1,9}", key):
        return str(int(key))
    if key.strip().capitalize() not in chemical_symbols[1:]:
        raise expected(what, key)
    return key.strip().capitalize()
