"""The augmentation charges and the partial waves of an ultrasoft or PAW file in UPF."""

import re

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import simpson_weights
from ase_adaptive.pseudo.augmentation import PartialWaves
from ase_adaptive.pseudo.augmented import AugmentedData
from ase_adaptive.pseudo.formats.tags import Tag, is_true, leading_values, only, optional_numeric
from ase_adaptive.pseudo.formats.text import BeyondLimits, Lines, Malformed, Unsupported, numbers, whole
from ase_adaptive.pseudo.tabulated import RadialData

MAX_PROJECTORS = 12
MAX_POLYNOMIAL_TERMS = 30


def read_augmentation(tags: list[Tag], data: RadialData, is_paw: bool, is_version_1: bool) -> AugmentedData:
    count = len(data.projectors)
    if count == 0:
        raise Malformed("it is ultrasoft or PAW, but has no projectors")
    if count > MAX_PROJECTORS:
        raise BeyondLimits(f"it has {count} projectors with augmentation charges, more than {MAX_PROJECTORS}")
    if is_paw and is_version_1:
        raise Unsupported("is a PAW data set in version 1 of UPF")
    end = max(len(values) for _, values in data.projectors)
    if is_version_1:
        return AugmentedData(data, _charges_v1(tags, data)[..., :end], in_xc=True)
    section = only(tags, "PP_AUGMENTATION")
    charges = _charges_v2(tags, section, data)
    if not is_paw:
        return AugmentedData(data, charges[..., :end], in_xc=True)
    sphere = whole(optional_numeric(section, "cutoff_r_index"), "the index of the sphere's radius", 8, len(data.r))
    charges[..., sphere:] = 0
    return AugmentedData(data, charges[..., : max(end, sphere)], True, _partial_waves(tags, data, charges, sphere))


def _pairs(data: RadialData) -> list[tuple[int, int]]:
    return [(i, j) for i in range(len(data.projectors)) for j in range(i, len(data.projectors))]


def _degree_count(data: RadialData) -> int:
    return 2 * max(l for l, _ in data.projectors) + 1


def _charges_v2(tags: list[Tag], section: Tag, data: RadialData) -> Real:
    count, points, pairs = len(data.projectors), len(data.r), _pairs(data)

    def function(name: str, *indices: int) -> Real:
        # Version 2 puts the indices in the name, and the schema only in attributes.
        numbered = ".".join([name, *map(str, indices)])
        keys = ("first_index", "second_index", "angular_momentum")[: len(indices)]
        found = [t for t in tags if t.name == numbered]
        found = found or [t for t in tags if t.name == name and tuple(optional_numeric(t, k) for k in keys) == indices]
        if len(found) != 1:
            raise Malformed(f"<{numbered}> is missing or repeated")
        return (
            np.zeros(points) if is_true(found[0].attributes.get("is_null", "F")) else leading_values(found[0], points)
        )

    if is_true(section.attributes.get("q_with_l", "F")):
        charges = np.zeros((_degree_count(data), len(pairs), points))
        for number, (i, j) in enumerate(pairs):
            a, b = data.projectors[i][0], data.projectors[j][0]
            for l in range(abs(a - b), a + b + 1, 2):
                charges[l, number] = function("PP_QIJL", i + 1, j + 1, l)
        return charges
    outer = np.array([function("PP_QIJ", i + 1, j + 1) for i, j in pairs])
    terms = whole(optional_numeric(section, "nqf"), "nqf", 0, MAX_POLYNOMIAL_TERMS)
    if terms == 0:
        return np.array([outer] * _degree_count(data))
    degrees = whole(optional_numeric(section, "nqlc") or _degree_count(data), "nqlc", _degree_count(data), 9)
    table = leading_values(only(tags, "PP_QFCOEF"), count**2 * degrees * terms).reshape(count, count, degrees, terms)
    polynomials = np.array([table[j, i] for i, j in pairs])
    return _pseudised(data, outer, polynomials, leading_values(only(tags, "PP_RINNER"), degrees))


def _charges_v1(tags: list[Tag], data: RadialData) -> Real:
    """The numbers of <PP_QIJ> stand between its inner tags, so they come from the tails of those."""
    section, pairs = only(tags, "PP_QIJ"), _pairs(data)
    inner = [tag for tag in tags if tag.name in ("PP_RINNER", "PP_QFCOEF")]
    lines = Lines("\n".join([section.body, *(tag.tail for tag in inner)]))
    terms, outer = whole(lines.leading(1, "<PP_QIJ>")[0], "nqf", 0, MAX_POLYNOMIAL_TERMS), []
    for i, j in pairs:
        if lines.leading(2, "<PP_QIJ>") != [i + 1, j + 1]:
            raise Malformed(f"<PP_QIJ> lacks the pair {i + 1}, {j + 1}")
        lines.take(1, "<PP_QIJ>")
        outer.append(lines.wrapped(len(data.r), "<PP_QIJ>"))
    if terms == 0:
        return np.array([outer] * _degree_count(data))
    degrees, blocks = _degree_count(data), [tag for tag in inner if tag.name == "PP_QFCOEF"]
    radii = numbers(re.sub(r"(?m)^[ \t]*\d+[ \t]", "", only(tags, "PP_RINNER").body), "<PP_RINNER>")
    if len(blocks) != len(pairs) or len(radii) < degrees:
        raise Malformed("the polynomials of <PP_QIJ> are incomplete")
    polynomials = np.array([leading_values(tag, degrees * terms).reshape(degrees, terms) for tag in blocks])
    return _pseudised(data, np.array(outer), polynomials, radii)


def _pseudised(data: RadialData, outer: Real, polynomials: Real, radii: Real) -> Real:
    """Inside a radius for each L, r² Q^L is r^(L + 2) times a polynomial in r²."""
    charges = np.array([outer] * _degree_count(data))
    for l, functions in enumerate(charges):
        r = data.r[data.r < min(radii[l], 10.0)]
        functions[:, : len(r)] = polynomials[:, l] @ r ** (l + 2 + 2 * np.arange(polynomials.shape[2]))[:, None]
    return charges


def _partial_waves(tags: list[Tag], data: RadialData, charges: Real, sphere: int) -> PartialWaves:
    """As in pw.x, the waves end with the sphere, but the two core densities go on."""
    count, points = len(data.projectors), len(data.r)
    if not any(tag.name == "PP_FULL_WFC" for tag in tags):
        raise Malformed("it is a PAW data set without partial waves")

    def waves(name: str) -> Real:
        found = [tag for tag in tags if tag.name.startswith(f"{name}.") or (tag.name == name and "l" in tag.attributes)]
        if len(found) != count:
            raise Malformed(f"it has {len(found)} <{name}> sections, not {count}")
        return np.array([leading_values(tag, points) for tag in found]) * (np.arange(points) < sphere)

    kept, core = data.r > 0, np.zeros(points) if data.core is None else data.core
    return PartialWaves(
        r=data.r[kept],
        dr_di=data.dr_di[kept],
        weights=simpson_weights(data.dr_di)[kept],
        radius=float(data.r[sphere - 4]),
        all_electron=waves("PP_AEWFC")[:, kept],
        smooth=waves("PP_PSWFC")[:, kept],
        compensation=charges[..., kept],
        all_electron_core=leading_values(only(tags, "PP_AE_NLCC"), points)[kept],
        smooth_core=core[kept],
        occupations=np.maximum(leading_values(only(tags, "PP_OCCUPATIONS"), count), 0),
    )
