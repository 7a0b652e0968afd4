"""Know a UPF or PAW-XML file by its numbers, however it was saved."""

import hashlib
import re

from ase_adaptive.pseudo.formats.tags import without_prose
from ase_adaptive.pseudo.formats.text import Refused, as_typed, fortran_values

_MARKUP = re.compile(r"<[^<>]*+>")
_NUMBER = re.compile(
    r"(?<![^\s,])[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[EeDd][-+]?+[0-9]++|[-+][0-9]{3})?+(?![^\s,])"
)


def fingerprint(text: str) -> str | None:
    """A hash of the values of the numbers between the tags, in their order; None if they cannot be read.

    Spaces, line breaks, letter case, comments, attributes and the spelling of a number do not count.
    """
    try:
        words = _NUMBER.findall(_MARKUP.sub(" ", without_prose(as_typed(text))))
        # Adding zero makes −0 and 0 the same bytes.
        values = fortran_values(" ".join(words), "the file") + 0.0
    except Refused:
        return None
    return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16]
