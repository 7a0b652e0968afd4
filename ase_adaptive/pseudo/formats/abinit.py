"""ABINIT's formats: HGH (pspcod 3), GTH with full matrices (10) and psp8 (8)."""

import math
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.elements import MAX_L
from ase_adaptive.pseudo.formats.cp2k import checked_radius, read_channel, read_local
from ase_adaptive.pseudo.formats.text import (
    MAX_FUNCTIONS,
    Lines,
    Malformed,
    Unsupported,
    angular_momentum,
    checked_valence,
    element_of_number,
    leading_numbers,
    mesh_size,
    numbers,
    whole,
)
from ase_adaptive.pseudo.functionals import functional_of_abinit_code
from ase_adaptive.pseudo.gth import GthChannel, GthParameters, symmetric_from_triangle
from ase_adaptive.pseudo.tabulated import RadialData

# h_12 / h_22, h_13 / h_33 and h_23 / h_33 for l = 0, 1, 2.
# Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
_OFF_DIAGONAL = (
    (-math.sqrt(3 / 5) / 2, math.sqrt(5 / 21) / 2, -math.sqrt(100 / 63) / 2),
    (-math.sqrt(5 / 7) / 2, math.sqrt(35 / 11) / 6, -14 / math.sqrt(11) / 6),
    (-math.sqrt(7 / 9) / 2, math.sqrt(63 / 143) / 2, -18 / math.sqrt(143) / 2),
)


def is_abinit(text: str) -> bool:
    return _header_start(text) is not None


def _header_start(text: str) -> int | None:
    """Where the line with zatom starts. A title comes before it, which may be blank."""
    lines = list(re.finditer(r"\S.*", text[:4000]))[:3]
    # The line after it starts with the format's number, where CP2K's layout has a radius.
    code_line = r"\d+([\s,]+[-+.\d][-+.\dEeDd]*+){4}(?![^\s,])"
    found = (first.start() for first, second in pairwise(lines) if re.match(code_line, second[0]))
    return max((start for start in found if text[start] in "+.0123456789"), default=None)


def read_abinit(text: str) -> GthParameters | RadialData:
    start = _header_start(text)
    title, lines = text[:start], Lines(text[start:])
    atomic_number, valence = lines.leading(2, "the line with zatom and zion")
    code, xc, l_max, l_local, points = lines.leading(5, "the line with pspcod")
    symbol = element_of_number(atomic_number)
    identity = symbol, checked_valence(valence, symbol), functional_of_abinit_code(round(xc))
    if code == 3:
        return GthParameters(*identity, *_hgh(lines, angular_momentum(l_max)))
    if code == 10:
        return GthParameters(*identity, *read_local(lines), _channels_with_spin_orbit(lines))
    if code == 8:
        data = _psp8(lines, identity, angular_momentum(l_max), whole(l_local, "lloc", 0, 9), mesh_size(points))
        return _ending_like_upf(data, title)
    raise Unsupported("is a PAW data set" if code in (7, 17) else f"is in ABINIT's format pspcod {code:g}")


def _hgh(lines: Lines, l_max: int) -> tuple[float, tuple[float, ...], tuple[GthChannel, ...]]:
    local_radius, *coefficients = lines.leading(5, "the local part")
    channels = []
    for l in range(l_max + 1):
        radius, h11, h22, h33 = lines.leading(4, "a nonlocal channel")
        if l:
            lines.leading(3, "a row of spin-orbit coefficients")
        if l == len(_OFF_DIAGONAL) and (h22 or h33):
            raise Malformed("it has more than one f projector, which the HGH form does not define")
        a12, a13, a23 = _OFF_DIAGONAL[l] if l < len(_OFF_DIAGONAL) else (0.0, 0.0, 0.0)
        h = symmetric_from_triangle(3, [h11, a12 * h22, a13 * h33, h22, a23 * h33, h33])
        channels.append(GthChannel(checked_radius(radius) if h.any() else radius, h))
    return checked_radius(local_radius), tuple(coefficients), tuple(channels)


def _channels_with_spin_orbit(lines: Lines) -> tuple[GthChannel, ...]:
    """The spin-orbit terms average to zero in a scalar-relativistic calculation, and are skipped."""
    channels = []
    for l in range(whole(lines.leading(1, "the number of channels")[0], "the number of channels", 0, MAX_L + 1)):
        channels.append(read_channel(lines))
        for length in range(len(channels[-1].h) if l else 0, 0, -1):
            lines.leading(length, "a row of spin-orbit coefficients")
    return tuple(channels)


def _psp8(lines: Lines, identity: tuple[str, float, str | None], l_max: int, l_local: int, points: int) -> RadialData:
    core_fraction = lines.leading(2, "the line with rchrg and fchrg")[1]
    counts = [whole(n, "nproj", 0, MAX_FUNCTIONS // 4) for n in lines.leading(l_max + 1, "the line with nproj")]
    extension = whole(lines.leading(1, "the extension switch")[0], "the extension switch", 0, 3)
    if extension >= 2:
        raise Unsupported("is fully relativistic (it has projectors for spin-orbit coupling)")
    if l_local <= l_max and counts[l_local]:
        raise Malformed(f"it has projectors for l = {l_local}, which is its local channel")
    projectors: list[tuple[int, Real]] = []
    energies: list[float] = []
    for l in sorted({l_local} | {l for l, count in enumerate(counts) if count}):
        what = "the local potential" if l == l_local else f"the block of projectors with l = {l}"
        count = 0 if l == l_local else counts[l]
        heading, *strengths = leading_numbers(lines.words(what), 1 + count, what)
        if heading != l:
            raise Malformed(f"{what} is headed {heading:g}, not {l}")
        if l == l_local:
            r, local = _columns(lines, points, 2, what)
        else:
            projectors += [(l, column) for column in _columns(lines, points, 1 + count, what)[1:]]
            energies += strengths
    core = _columns(lines, points, 2, "the core density")[1] / (4 * np.pi) if core_fraction > 0 else None
    if extension == 1:
        # This density ends with the mesh, inside the atom. It is read only to notice a truncated file.
        _columns(lines, points, 2, "the valence density")
    spacing = np.full(points, (r[-1] - r[0]) / (points - 1))
    return RadialData(*identity, r, spacing, local, tuple(projectors), np.diag(energies), core)


def _ending_like_upf(data: RadialData, title: str) -> RadialData:
    """Cut the projectors where ONCVPSP cuts those of the UPF twin, so that both give one energy.

    That is just past the largest core radius in the title, at a multiple of four points. The rest is ringing from an
    interpolation.
    """
    radii = re.findall(r"\d\.\d+", title.lower().partition("r_core=")[2])
    if radii and (inside := np.count_nonzero(data.r <= max(map(float, radii)))):
        end = -4 * (-(int(inside) + 3) // 4)
        # A title is only a comment, so it must never cut off anything that matters.
        if all(abs(values[end:]).max(initial=0) < 0.01 * abs(values).max() for _, values in data.projectors):
            return replace(data, projectors=tuple((l, values[:end]) for l, values in data.projectors))
    return data


def _columns(lines: Lines, points: int, count: int, what: str) -> Real:
    """The first `count` columns that follow the running index."""
    rows = [line.split() for line in lines.take(points, what)]
    values = numbers(" ".join(word for row in rows for word in row[: count + 1]), what)
    ragged = len({len(row) for row in rows}) > 1 or len(values) != points * (count + 1)
    if ragged or (values[:: count + 1] != np.arange(1, points + 1)).any():
        raise Malformed(f"{what} does not have {points} numbered rows of equal length")
    return values.reshape(points, count + 1).T[1:]
