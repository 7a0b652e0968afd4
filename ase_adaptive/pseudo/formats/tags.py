"""The tags of a UPF file. An XML parser refuses many real ones, and would expand entities."""

import re
from dataclasses import dataclass

from ase_adaptive.pseudo.formats.text import BeyondLimits, Malformed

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
                tags.append(Tag(opened, attributes, text[start : text.find("<", start)]))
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
