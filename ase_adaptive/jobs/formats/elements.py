"""The element that a label means, in whatever letter case."""

import re

from ase.data import chemical_symbols

ELEMENTS = frozenset(chemical_symbols[1:])


def possible_elements(label: str) -> list[str]:
    """Those that the label starts with, the longer symbol first: Co and C for CO1. D is deuterium."""
    match = re.search("[A-Za-z]{1,2}", label)
    letters = match[0].capitalize() if match else ""
    return [symbol for symbol in dict.fromkeys([letters, letters[:1]]) if symbol in ELEMENTS or symbol == "D"]


def element_of(label: str) -> str:
    """For a symbol with a number or a suffix, such as FE2 or Fe_pv. H.75 is a pseudo-atom, and so no element."""
    match = re.fullmatch(r"([A-Za-z]{1,2})(\d*[+-]?|\d*[_/-].*)", label)
    if not match or match[1].capitalize() not in ELEMENTS:
        raise ValueError(f"{label!r} is no element")
    return match[1].capitalize()
