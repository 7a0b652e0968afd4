"""From the text of an option to a value. Text is only ever parsed, never run."""

import ast
import json
import math
import re
from argparse import ArgumentTypeError
from typing import Any

WORDS = {"none": None, "true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_value(text: str) -> Any:
    """``400``, ``none``, ``4x4x4``, ``gaussian,0.1``, ``Ni=6,O:2p=4``, or a literal in JSON or Python."""
    text = text.strip()
    if text.startswith(("{", "[", "(")):
        return _literal(text)
    items = [item.strip() for item in text.split(",")]
    if "=" not in text:
        return _single(text) if len(items) == 1 else [_single(item) for item in items]
    entries: dict[str, Any] = {}
    for item in items:
        key, equals, value = (part.strip() for part in item.partition("="))
        outer, nested, inner = key.partition(":")
        table = entries.setdefault(outer, {}) if nested else entries
        if not equals or not key or not isinstance(table, dict) or (inner or outer) in table:
            raise ArgumentTypeError(f"cannot read {text!r}; write each name once, as name=value, and a mesh as 4x4x4")
        table[inner or outer] = _single(value)
    return entries


def parse_name(text: str) -> str | None:
    """A name or a path, which may look like anything."""
    return None if text.lower() == "none" else text


def parse_sources(text: str) -> Any:
    """One pseudopotential source, or one for each element or atom."""
    if not re.match(r"\s*(\{|([A-Za-z]{1,2}|\d+)=)", text):
        return text
    if text.lstrip().startswith("{"):
        return _literal(text.strip())
    return {key.strip(): source for key, _, source in (item.partition("=") for item in text.split(","))}


def finite(text: str) -> float:
    if not isinstance(value := _single(text), int | float) or isinstance(value, bool) or not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a number")
    return float(value)


def positive(text: str) -> float:
    if (value := finite(text)) <= 0:
        raise ArgumentTypeError(f"{text!r} is not positive")
    return value


def count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _single(text: str) -> Any:
    if text.lower() in WORDS:
        return WORDS[text.lower()]
    if re.fullmatch(r"\d+([x× ]\d+){2}", text, re.IGNORECASE):
        return [int(size) for size in re.findall(r"\d+", text)]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _literal(text: str) -> Any:
    for read in (json.loads, ast.literal_eval):
        try:
            return read(text)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    raise ArgumentTypeError(f"{text!r} is not a literal in JSON or Python")
