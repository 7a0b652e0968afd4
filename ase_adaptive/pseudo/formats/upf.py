"""Quantum ESPRESSO's Unified Pseudopotential Format, versions 1 and 2, which is in Rydberg."""

import re
from dataclasses import dataclass

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.atom import MeshOrbital
from ase_adaptive.pseudo.formats.tags import Tag, read_tags
from ase_adaptive.pseudo.formats.text import (
    MAX_FUNCTIONS,
    Lines,
    Malformed,
    Unsupported,
    angular_momentum,
    checked_valence,
    element,
    leading_numbers,
    mesh_size,
    number,
    numbers,
    whole,
)
from ase_adaptive.pseudo.functionals import normalised_functional
from ase_adaptive.pseudo.tabulated import RadialData

RYDBERG = 0.5
Projectors = tuple[tuple[int, Real], ...]


@dataclass(frozen=True)
class _Header:
    symbol: str
    valence: float
    functional: str | None
    has_core: bool
    points: int
    orbital_count: int
    projector_count: int


def read_upf(text: str) -> RadialData:
    tags = read_tags(text)
    header_tag = _only(tags, "PP_HEADER")
    if header_tag.attributes:
        header = _header_v2(header_tag)
        projectors, coupling = _nonlocal_v2(tags, header)
        orbitals = _orbitals_v2(tags, header)
    else:
        header = _header_v1(header_tag, tags)
        projectors, coupling = _nonlocal_v1(tags, header)
        orbitals = _orbitals_v1(tags, header)

    def on_mesh(name: str) -> Real:
        return _values(_only(tags, name), header.points)

    return RadialData(
        symbol=header.symbol,
        valence=checked_valence(header.valence, header.symbol),
        functional=header.functional,
        r=on_mesh("PP_R"),
        dr_di=on_mesh("PP_RAB"),
        local=on_mesh("PP_LOCAL") * RYDBERG,
        projectors=projectors,
        coupling=coupling * RYDBERG,
        core=on_mesh("PP_NLCC") if header.has_core else None,
        charge=on_mesh("PP_RHOATOM"),
        # A negative occupation marks an unbound state that only served to make a projector.
        orbitals=tuple(orbital for orbital in orbitals if orbital.occupation >= 0),
    )


def _only(tags: list[Tag], name: str) -> Tag:
    found = [tag for tag in tags if tag.name == name]
    if len(found) != 1:
        raise Malformed(f"it has {len(found)} <{name}> sections" if found else f"<{name}> is missing")
    return found[0]


def _values(tag: Tag, count: int) -> Real:
    values = numbers(tag.body, f"<{tag.name}>")
    if len(values) != count:
        raise Malformed(f"<{tag.name}> has {len(values)} values, not {count}")
    return values


def _attribute(tag: Tag, key: str) -> str:
    if key not in tag.attributes:
        raise Malformed(f"<{tag.name}> has no {key}")
    return tag.attributes[key]


def _numeric(tag: Tag, key: str) -> float:
    return number(_attribute(tag, key), f"{key} in <{tag.name}>")


def _is_true(word: str) -> bool:
    flag = word.strip(".").upper()
    if flag not in ("T", "TRUE", "1", "F", "FALSE", "0"):
        raise Malformed(f"its header has {word[:30]!r} where T or F belongs")
    return flag in ("T", "TRUE", "1")


def _require_norm_conserving(kind: str, spin_orbit: bool) -> None:
    if kind == "PAW":
        raise Unsupported("is a PAW data set")
    if kind in ("US", "USPP"):
        raise Unsupported("is ultrasoft")
    if spin_orbit:
        raise Unsupported("is fully relativistic (its projectors depend on j, for spin-orbit coupling)")
    if kind not in ("NC", "SL"):
        raise Unsupported(f"is of type {kind[:30]!r}")


def _header_v2(tag: Tag) -> _Header:
    def flag(key: str) -> bool:
        return _is_true(tag.attributes.get(key, "F"))

    implied = (kind for key, kind in (("is_paw", "PAW"), ("is_ultrasoft", "US"), ("is_coulomb", "1/r")) if flag(key))
    _require_norm_conserving(next(implied, _attribute(tag, "pseudo_type").upper()), flag("has_so"))
    return _Header(
        symbol=element(_attribute(tag, "element")),
        valence=_numeric(tag, "z_valence"),
        functional=normalised_functional(tag.attributes.get("functional", "")),
        has_core=_is_true(_attribute(tag, "core_correction")),
        points=mesh_size(_numeric(tag, "mesh_size")),
        orbital_count=whole(_numeric(tag, "number_of_wfc"), "the number of orbitals", 0, MAX_FUNCTIONS),
        projector_count=whole(_numeric(tag, "number_of_proj"), "the number of projectors", 0, MAX_FUNCTIONS),
    )


def _nonlocal_v2(tags: list[Tag], header: _Header) -> tuple[Projectors, Real]:
    count = header.projector_count
    # Some local potentials carry one empty projector as a placeholder.
    present = sum(tag.name.startswith("PP_BETA") for tag in tags)
    if present > max(count, 1):
        raise Malformed(f"it has {present} <PP_BETA> sections, not {count}")
    if count == 0:
        return (), np.zeros((0, 0))
    betas = [_only(tags, f"PP_BETA.{i + 1}") for i in range(count)]
    # As in pw.x, all projectors end at the largest of their cutoff radii.
    ends = [_numeric(tag, "cutoff_radius_index") if "cutoff_radius_index" in tag.attributes else 0 for tag in betas]
    end = int(min(max(ends), header.points)) if min(ends) >= 1 else header.points
    projectors = tuple(
        (angular_momentum(_numeric(tag, "angular_momentum")), _values(tag, header.points)[:end]) for tag in betas
    )
    return projectors, _values(_only(tags, "PP_DIJ"), count**2).reshape(count, count)


def _orbitals_v2(tags: list[Tag], header: _Header) -> list[MeshOrbital]:
    orbitals = []
    for i in range(header.orbital_count):
        tag = _only(tags, f"PP_CHI.{i + 1}")
        energy = _numeric(tag, "pseudo_energy") * RYDBERG if "pseudo_energy" in tag.attributes else 0.0
        l, occupation = angular_momentum(_numeric(tag, "l")), _numeric(tag, "occupation")
        # Converters write 0 for an energy that they do not know.
        orbitals.append(
            MeshOrbital(tag.attributes.get("label", ""), l, occupation, energy or None, _values(tag, header.points))
        )
    return orbitals


def _header_v1(tag: Tag, tags: list[Tag]) -> _Header:
    lines = Lines(tag.body)
    _, symbol, kind, has_core = (line.split()[0] for line in lines.take(4, "the header"))
    _require_norm_conserving(kind.upper(), spin_orbit=_has_j_v1(tags))
    # Up to four words name the parts of the functional; a short name and a label may follow.
    words = re.split("(?i)exchange", lines.take(1, "the functional")[0])[0].split()
    functional = words[:4] if len(words) > 3 else dict.fromkeys(words)
    (valence,) = lines.leading(1, "the valence")
    lines.take(3, "the header")
    (points,) = lines.leading(1, "the number of mesh points")
    orbital_count, projector_count = lines.leading(2, "the numbers of orbitals and projectors")
    return _Header(
        symbol=element(symbol),
        valence=valence,
        functional=normalised_functional(" ".join(functional)),
        has_core=_is_true(has_core),
        points=mesh_size(points),
        orbital_count=whole(orbital_count, "the number of orbitals", 0, MAX_FUNCTIONS),
        projector_count=whole(projector_count, "the number of projectors", 0, MAX_FUNCTIONS),
    )


def _has_j_v1(tags: list[Tag]) -> bool:
    """<PP_ADDINFO> has a line "l j" for each projector. Scalar-relativistic files that carry it have j = 0."""
    rows = [line.split() for tag in tags if tag.name == "PP_ADDINFO" for line in tag.body.split("\n")]
    return any(number(row[1], "<PP_ADDINFO>") > 0 for row in rows if len(row) == 2)


def _nonlocal_v1(tags: list[Tag], header: _Header) -> tuple[Projectors, Real]:
    count = header.projector_count
    betas = [tag for tag in tags if tag.name == "PP_BETA"]
    if len(betas) != count:
        raise Malformed(f"it has {len(betas)} <PP_BETA> sections, not {count}")
    projectors = []
    for tag in betas:
        lines = Lines(tag.body)
        l = angular_momentum(lines.leading(2, "<PP_BETA>")[1])
        length = whole(lines.leading(1, "<PP_BETA>")[0], "the length of a projector", 1, header.points)
        projectors.append((l, lines.wrapped(length, "<PP_BETA>")))
    coupling = np.zeros((count, count))
    if count:
        lines = Lines(_only(tags, "PP_DIJ").body)
        for _ in range(whole(lines.leading(1, "<PP_DIJ>")[0], "the length of <PP_DIJ>", 0, count**2)):
            *indices, value = lines.leading(3, "<PP_DIJ>")
            i, j = (whole(index, "an index in <PP_DIJ>", 1, count) - 1 for index in indices)
            coupling[i, j] = coupling[j, i] = value
    return tuple(projectors), coupling


def _orbitals_v1(tags: list[Tag], header: _Header) -> list[MeshOrbital]:
    if header.orbital_count == 0:
        return []
    lines = Lines(_only(tags, "PP_PSWFC").body)
    orbitals = []
    for _ in range(header.orbital_count):
        words = lines.words("<PP_PSWFC>")
        label = words.pop(0) if words and not words[0].isdigit() else ""
        l, occupation = leading_numbers(words, 2, "the heading of an orbital")
        u = lines.wrapped(header.points, "<PP_PSWFC>")
        orbitals.append(MeshOrbital(label, angular_momentum(l), occupation, None, u))
    return orbitals
