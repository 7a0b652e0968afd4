"""The tags of a UPF or PAW-XML file. An XML parser refuses many real ones, and would expand entities."""

import re
from contextlib import suppress
from dataclasses import dataclass

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.formats.text import BeyondLimits, Malformed, number, numbers

MAX_TAGS = 2000
MAX_DEPTH = 16
# Every repetition is possessive and bounded, so no input makes the search slow.
_TAG = re.compile(r"""<(/?)([A-Za-z][\w.:-]{0,60}+)((?:[^<>"']{1,500}+|"[^"]{0,999}+"|'[^']{0,999}+'){0,200}+)>""")
_ATTRIBUTE = re.compile(r"""\b(\w{1,60}+)\s*+=\s*+(?:"([^"]*+)"|'([^']*+)')""")
_FREE_TEXT = (("<!--", "-->"), ("<PP_INFO", "</PP_INFO"), ("<PP_INPUTFILE", "</PP_INPUTFILE"))


@dataclass(frozen=True)
class Tag:
    """The name is in upper case, and the names of attributes in lower case."""

    name: str
    attributes: dict[str, str]
    body: str
    tail: str = ""  # the text between its end and the next tag


def read_tags(text: str) -> list[Tag]:
    """The tags at every depth, in the order in which they close."""
    if text.count("<") > MAX_TAGS:
        raise BeyondLimits(f"it has more than {MAX_TAGS} tags")
    text = without_prose(text)
    tags = []
    unclosed: list[tuple[str, dict[str, str], int]] = []
    for match in _TAG.finditer(text):
        name = match[2].upper()
        if match[1]:
            # pw.x looks only for opening tags, so files with a closing one missing or misspelt are in use.
            while any(name == opened for opened, _, _ in unclosed):
                opened, attributes, start = unclosed.pop()
                # Data come before any inner tag, and nesting must not multiply the memory.
                tail = text[match.end() : max(text.find("<", match.end()), 0)] if opened == name else ""
                tags.append(Tag(opened, attributes, text[start : text.find("<", start)], tail))
            if name == "UPF":
                break
            continue
        attributes = {key.lower(): (double or single).strip() for key, double, single in _ATTRIBUTE.findall(match[3])}
        if match[3].endswith("/"):
            tags.append(Tag(name, attributes, ""))
        else:
            unclosed.append((name, attributes, match.end()))
            if len(unclosed) > MAX_DEPTH:
                raise BeyondLimits(f"its tags are nested more than {MAX_DEPTH} deep")
    if unclosed:
        raise Malformed(f"it is truncated: <{unclosed[-1][0]}> is never closed")
    return tags


def without_prose(text: str) -> str:
    """`text` without its comments and its passages for people, which may hold anything."""
    for opening, closing in _FREE_TEXT:
        text = _without(text, opening, closing)
    return text


def _without(text: str, opening: str, closing: str) -> str:
    starts, ends = re.compile(opening, re.IGNORECASE), re.compile(closing, re.IGNORECASE)
    kept, position = [], 0
    while start := starts.search(text, position):
        kept.append(text[position : start.start()])
        is_empty_tag = re.match(r"\s*/>", text[start.end() : start.end() + 20])
        end = start if is_empty_tag else ends.search(text, start.end())
        if end is None:
            raise Malformed(f"it is truncated: {opening} is never closed")
        position = end.end() if closing.endswith(">") else text.find(">", end.end()) + 1 or len(text)
    return "".join([*kept, text[position:]])


def only(tags: list[Tag], name: str) -> Tag:
    found = [tag for tag in tags if tag.name == name]
    if len(found) != 1:
        raise Malformed(f"it has {len(found)} <{name}> sections" if found else f"<{name}> is missing")
    return found[0]


def leading_values(tag: Tag, count: int) -> Real:
    """The first `count` values. Some generators write a few more than they announce."""
    values = numbers(tag.body, f"<{tag.name}>")
    if len(values) < count:
        raise Malformed(f"<{tag.name}> has {len(values)} values, not {count}")
    return values[:count]


def attribute(tag: Tag, key: str) -> str:
    if key not in tag.attributes:
        raise Malformed(f"<{tag.name}> has no {key}")
    return tag.attributes[key]


def numeric(tag: Tag, key: str) -> float:
    return number(attribute(tag, key), f"{key} in <{tag.name}>")


def optional_numeric(tag: Tag, key: str) -> float:
    """0 where a value that can be done without is absent, blank, or has overflowed its Fortran field."""
    with suppress(Malformed):
        return numeric(tag, key)
    return 0.0


def is_true(word: str) -> bool:
    """Fortran reads a logical value from its first letter."""
    flag = word.lstrip(".").upper()[:1]
    if flag not in ("T", "1", "F", "0"):
        raise Malformed(f"its header has {word[:30]!r} where T or F belongs")
    return flag in ("T", "1")
