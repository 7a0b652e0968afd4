"""The total angular momenta j of a fully relativistic file in UPF."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ase_adaptive.pseudo.atom import MeshOrbital
from ase_adaptive.pseudo.elements import MAX_L
from ase_adaptive.pseudo.formats.tags import Tag, numeric, only, optional_numeric
from ase_adaptive.pseudo.formats.text import Malformed, number


def has_j_in_version_1(tags: list[Tag]) -> bool:
    """Scalar-relativistic files that carry <PP_ADDINFO> have j = 0."""
    return any(j > 0 for _, j in _additional(tags, words=2, first=0))


def check_is_scalar(tags: list[Tag]) -> None:
    """Read as scalar, the projectors of both j would add up to twice the potential."""
    if any(tag.name.startswith("PP_RELBETA") and optional_numeric(tag, "jjj") > 0.5 for tag in tags):
        raise Malformed("its projectors have a j, but has_so in its header is not true")


def projector_momenta(tags: list[Tag], degrees: Sequence[int], is_version_1: bool) -> tuple[float, ...]:
    if is_version_1:
        found = [j for _, j in _additional(tags, words=2, first=0)]
    else:
        found = [_j(tags, f"PP_BETA.{i + 1}", "tot_ang_mom", f"PP_RELBETA.{i + 1}", "jjj") for i in range(len(degrees))]
    if len(found) != len(degrees):
        raise Malformed(f"it is fully relativistic, but gives j for {len(found)} projectors, not {len(degrees)}")
    return tuple(_checked(l, j) for l, j in zip(degrees, found, strict=True))


def orbital_momenta(tags: list[Tag], is_version_1: bool) -> list[tuple[float, float]]:
    """l and j of all orbitals of the file."""
    if is_version_1:
        return _additional(tags, words=5, first=2)
    orbitals = [tag.name.partition(".")[2] for tag in tags if tag.name.startswith("PP_CHI.")]
    return [
        (numeric(only(tags, f"PP_CHI.{i}"), "l"), _j(tags, f"PP_CHI.{i}", "jchi", f"PP_RELWFC.{i}", "jchi"))
        for i in sorted(orbitals, key=lambda text: (len(text), text))
    ]


def averaged_over_j(orbitals: Sequence[MeshOrbital], momenta: Sequence[tuple[float, float]]) -> list[MeshOrbital]:
    """One for each shell, with its two j weighted by their number of states. They are starts and projectors for U."""
    result = []
    for l in range(MAX_L + 1):
        own, js = [o for o in orbitals if o.l == l], [_checked(l, j) for degree, j in momenta if degree == l]
        if len(js) < len(own):
            raise Malformed("it is fully relativistic, but does not give j for each orbital")
        used = [(orbital, j) for orbital, j in zip(own, js, strict=False) if orbital.occupation >= 0]
        upper, lower = ([orbital for orbital, j in used if (j > l) == side] for side in (True, False))
        result += [_mean(*pair) for pair in zip(upper, lower, strict=False)]
        result += upper[len(lower) :] + lower[len(upper) :]
    return result


def _mean(upper: MeshOrbital, lower: MeshOrbital) -> MeshOrbital:
    share = lower.l / (2 * lower.l + 1)
    u = (1 - share) * upper.u + share * np.copysign(1, upper.u @ lower.u) * lower.u
    energy = upper.energy and lower.energy and (1 - share) * upper.energy + share * lower.energy
    return replace(upper, occupation=upper.occupation + lower.occupation, energy=energy, u=u)


def _checked(l: int, j: float) -> float:
    if j < 0 or abs(abs(j - l) - 0.5) > 1e-3:
        raise Malformed(f"it has a function with l = {l} and j = {j:g}")
    return round(2 * j) / 2


def _j(tags: list[Tag], own: str, own_key: str, separate: str, key: str) -> float:
    """The schema has it on the function itself, and version 2 in a section of its own."""
    if own_key in (tag := only(tags, own)).attributes:
        return numeric(tag, own_key)
    if not any(tag.name == separate for tag in tags):
        raise Malformed(f"it is fully relativistic, but <{separate}> is missing, which gives j")
    return numeric(only(tags, separate), key)


def _additional(tags: list[Tag], words: int, first: int) -> list[tuple[float, float]]:
    """l and j from the lines of <PP_ADDINFO>: "l j" for a projector, and "label n l j f" for an orbital."""
    rows = [line.split() for tag in tags if tag.name == "PP_ADDINFO" for line in tag.body.split("\n")]
    return [
        (number(row[first], "<PP_ADDINFO>"), number(row[first + 1], "<PP_ADDINFO>"))
        for row in rows
        if len(row) == words
    ]
