"""The lines of a text file, whatever its compression, encoding and line ends."""

import codecs
import re
import sys
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice

# What word processors and web pages put for a space, a minus and quotes, and the end mark of DOS.
TYPOGRAPHY = str.maketrans("\xa0\u2009\u202f−‘’“”\x1a", "   -''\"\" ")
# Bytes that are read at a time.
BLOCK = 1 << 16
# Carriage returns at the end of a block may yet be followed by a line feed.
LINE_END = re.compile(r"\r*+\n|\r(?=\r*+[^\n])")


def lines_of(path: str, most_blocks: int | None = None) -> Iterator[str]:
    """Numbers and symbols are ASCII, so whatever is no UTF-8 lies in a title or a comment."""
    from ase.io.formats import open_with_compression

    with sys.stdin.buffer if path == "-" else open_with_compression(path, "rb") as stream:
        first, rest = stream.read(BLOCK), ""
        encoding = "utf-16" if first.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        blocks = islice(chain([first], iter(partial(stream.read, BLOCK), b"")), most_blocks)
        for text in codecs.iterdecode(blocks, encoding, "replace"):
            rest += text.translate(TYPOGRAPHY)
            if "\n" in text or "\r" in text:
                *lines, rest = LINE_END.split(rest)
                yield from lines
    if rest:
        yield from LINE_END.split(rest.rstrip("\r"))
