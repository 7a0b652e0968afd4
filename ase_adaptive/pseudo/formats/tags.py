"""The tags of a UPF file. An XML parser refuses many real ones, and would expand entities."""

import re
from dataclasses import dataclass

from ase_adaptive.pseudo.formats.text import Malformed

MAX_TAGS = 2000
MAX_DEPTH = 16
# Every repetition is possessive and bounded, so no input makes the search slow.
_TAG = re.compile(r"""<(/?)([A-Za-z][\w.:-]{0,60}+)((?:[^<>"']{1,500}+|"[^"]{0,500}+"|'[^']{0,500}+'){0,200}+)>""")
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
        raise Malformed(f"it has more than {MAX_TAGS} tags")
    for opening, closing in _FREE_TEXT:
        text = _without(text, opening, closing)
    tags = []
    unclosed: list[tuple[str, dict[str, str], int]] = []
    for match in _TAG.finditer(text):
        name = match[2].upper()
        if match[1]:
            if not unclosed or unclosed[-1][0] != name:
                raise Malformed(f"</{name}> closes a tag that is not the open one")
            _, attributes, start = unclosed.pop()
            # Only the innermost tags hold data, and nesting must not multiply the memory.
            is_leaf = text.find("<", start, match.start()) < 0
            tags.append(Tag(name, attributes, text[start : match.start()] if is_leaf else ""))
            continue
        attributes = {key.lower(): (double or single).strip() for key, double, single in _ATTRIBUTE.findall(match[3])}
        if match[3].endswith("/"):
            tags.append(Tag(name, attributes, ""))
        else:
            unclosed.append((name, attributes, match.end()))
            if len(unclosed) > MAX_DEPTH:
                raise Malformed(f"its tags are nested more than {MAX_DEPTH} deep")
    if unclosed:
        raise Malformed(f"it is truncated: <{unclosed[-1][0]}> is never closed")
    return tags


def _without(text: str, opening: str, closing: str) -> str:
    """`text` without its passages of prose, which may hold anything."""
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
