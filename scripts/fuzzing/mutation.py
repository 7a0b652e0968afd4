"""Small random faults, in text and in JSON."""

import random
import re
from typing import Any

AWKWARD_WORDS = (
    *(b"0", b"-1", b"1", b"2", b"3", b"4", b"7", b"0.5", b"1e-300", b"1e29", b"-1e29", b"1e999", b"nan", b"inf"),
    *(b"999", b"3e6", b"-3e6", b"1e-9"),
    *(b"99999999999", b"1_0", b"", b"-", b".", b",", b"T", b"F", b"x", b'"', b"'", b"<", b">", b"/>", b"<!--", b"#"),
    *(b"\n", b"\x00", b"\xff", b"\xc2\xb2", b"<PP_R>", b"</PP_R>", b"<PP_INFO>", b"&amp;", b"__import__('os')"),
)
AWKWARD_FACTORS = (0, -1, 1.01, 30, 1e4, -1e4, 1e20, 1e-20, 1e-160, 1e-310)
AWKWARD_VALUES = (None, True, 0, -1, 1, 2, 3, 0.5, 10**6, 10**30, 1e300, 1e-300, float("nan"), "", "x", [], {}, [[1]])


def mutate(content: bytes, rng: random.Random) -> bytes:
    lines = content.split(b"\n")
    # Most lines are bulk data, and most of the logic reads the others.
    structural = [i for i, line in enumerate(lines) if len(line) < 40 or b"<" in line or b"=" in line] or [0]
    at = rng.choice(structural) if rng.random() < 0.7 else rng.randrange(len(lines))
    words = list(re.finditer(rb"[\w.+-]+", lines[at]))
    match rng.randrange(12):
        case 0:
            return content[: rng.randrange(len(content) + 1)]
        case 1:
            position = rng.randrange(len(content) + 1)
            return content[:position] + rng.randbytes(1) + content[position + 1 :]
        case 2:
            del lines[at : at + rng.choice((1, 1, 2, 50))]
        case 3:
            lines[at:at] = [lines[at]] * rng.choice((1, 1, 30, 3000))
        case 4:
            lines.insert(rng.choice(structural), lines.pop(at))
        case 5:
            lines[at] = re.sub(rb"\d", lambda digit: b"%d" % rng.randrange(10), lines[at], count=rng.randrange(4))
        case 6 | 7 if tables := list(re.finditer(rb"(?<=>)[-+.\dEe\s]{30,}+(?=<)", content)):
            # A file whose numbers are well formed but wrong gets further than one with a wrong word.
            table, factor = rng.choice(tables), rng.choice(AWKWARD_FACTORS)
            scaled = re.sub(rb"-?\d+\.\d+([Ee][-+]\d+)?", lambda x: b"%.12e" % (factor * float(x[0])), table[0])
            return content[: table.start()] + scaled + content[table.end() :]
        case _ if words:
            start, end = rng.choice(words).span()
            lines[at] = lines[at][:start] + rng.choice(AWKWARD_WORDS) + lines[at][end:]
    return b"\n".join(lines)


def mutate_value(value: Any, rng: random.Random) -> Any:
    """A copy with one part dropped, repeated or replaced."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        if isinstance(value, str) and rng.random() < 0.5:
            return mutate(value.encode(), rng).decode(errors="replace")
        if isinstance(value, int | float) and rng.random() < 0.5:
            return value * rng.choice((-1, 2, 1.01, 100))
        return rng.choice(AWKWARD_VALUES)
    copy, chance = value.copy(), rng.random()
    key = rng.choice(list(copy)) if isinstance(copy, dict) else rng.randrange(len(copy))
    if chance < 0.08:
        del copy[key]
    elif chance < 0.16 and isinstance(copy, list):
        copy.append(copy[key])
    else:
        copy[key] = mutate_value(copy[key], rng)
    return copy
