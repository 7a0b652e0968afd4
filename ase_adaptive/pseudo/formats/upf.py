"""Quantum ESPRESSO's Unified Pseudopotential Format, versions 1 and 2 and the XML schema, which is in Rydberg.

Generators follow pw.x's reader rather than a specification, so what it overlooks is overlooked here.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.atom import MeshOrbital
from ase_adaptive.pseudo.augmented import AugmentedData
from ase_adaptive.pseudo.elements import MAX_L
from ase_adaptive.pseudo.formats.tags import (
    Tag,
    attribute,
    is_true,
    leading_values,
    numeric,
    only,
    optional_numeric,
    read_tags,
)
from ase_adaptive.pseudo.formats.text import (
    Lines,
    Malformed,
    Unsupported,
    angular_momentum,
    checked_valence,
    element,
    function_count,
    leading_numbers,
    mesh_size,
    numbers,
    whole,
)
from ase_adaptive.pseudo.formats.upf_augmentation import read_augmentation
from ase_adaptive.pseudo.formats.upf_spin_orbit import (
    averaged_over_j,
    check_is_scalar,
    has_j_in_version_1,
    orbital_momenta,
    projector_momenta,
)
from ase_adaptive.pseudo.functionals import normalised_functional
from ase_adaptive.pseudo.tabulated import RadialData

RYDBERG = 0.5
KINDS = {"NC": "NC", "SL": "NC", "NCPP": "NC", "US": "US", "USPP": "US", "PAW": "PAW"}
Projectors = tuple[tuple[int, Real], ...]


@dataclass(frozen=True)
class _Header:
    kind: str
    symbol: str
    valence: float
    functional: str | None
    has_core: bool
    points: int
    orbital_count: int
    projector_count: int
    spin_orbit: bool


def read_upf(text: str) -> RadialData | AugmentedData:
    tags = _schema_as_v2(read_tags(text))
    header_tag = only(tags, "PP_HEADER")
    if header_tag.attributes:
        header = _header_v2(header_tag, tags)
        projectors, coupling = _nonlocal_v2(tags, header)
        orbitals = _orbitals_v2(tags, header)
    else:
        header = _header_v1(header_tag, tags)
        projectors, coupling = _nonlocal_v1(tags, header)
        orbitals = _orbitals_v1(tags, header)
    total_momenta: tuple[float, ...] = ()
    if header.spin_orbit:
        total_momenta = projector_momenta(tags, [l for l, _ in projectors], is_version_1=not header_tag.attributes)
        orbitals = averaged_over_j(orbitals, orbital_momenta(tags, is_version_1=not header_tag.attributes))
    else:
        check_is_scalar(tags)

    def on_mesh(name: str) -> Real:
        return leading_values(only(tags, name), header.points)

    data = RadialData(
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
        total_momenta=total_momenta,
    )
    return (
        data if header.kind == "NC" else read_augmentation(tags, data, header.kind == "PAW", not header_tag.attributes)
    )


def _schema_as_v2(tags: list[Tag]) -> list[Tag]:
    """The schema has a tag for each attribute of the header, and does not number its projectors and orbitals."""
    if not tags or tags[-1].name != "QE_PP:PSEUDO":
        return tags
    header = {tag.name.lower(): tag.body.strip() for tag in tags if not tag.name.startswith("PP_")}
    header["pseudo_type"] = header.get("type", "NC")
    converted = [replace(tag, attributes=header) if tag.name == "PP_HEADER" else tag for tag in tags]
    for name in ("PP_BETA", "PP_CHI"):
        members = [i for i, tag in enumerate(tags) if tag.name == name]
        for count, i in enumerate(members, 1):
            converted[i] = replace(tags[i], name=f"{name}.{count}")
    return converted


def _checked_kind(kind: str, spin_orbit: bool) -> str:
    """One of NC, US and PAW."""
    if kind == "1/R":
        raise Unsupported("is the bare Coulomb potential of a nucleus")
    if kind not in KINDS:
        raise Unsupported(f"is of type {kind[:30]!r}")
    if spin_orbit and KINDS[kind] != "NC":
        raise Unsupported("is fully relativistic, and ultrasoft or PAW")
    return KINDS[kind]


def _header_v2(tag: Tag, tags: list[Tag]) -> _Header:
    def flag(key: str) -> bool:
        return is_true(tag.attributes.get(key) or "F")

    implied = (kind for key, kind in (("is_paw", "PAW"), ("is_ultrasoft", "US"), ("is_coulomb", "1/R")) if flag(key))
    kind = _checked_kind(next(implied, tag.attributes.get("pseudo_type", "").upper() or "NC"), flag("has_so"))
    return _Header(
        kind=kind,
        symbol=element(attribute(tag, "element")),
        valence=numeric(tag, "z_valence"),
        functional=normalised_functional(tag.attributes.get("functional", "")),
        has_core=flag("core_correction"),
        # Where the two differ, the mesh knows its own size better than the header does.
        points=mesh_size(optional_numeric(only(tags, "PP_MESH"), "mesh") or numeric(tag, "mesh_size")),
        orbital_count=function_count(optional_numeric(tag, "number_of_wfc"), "orbitals"),
        projector_count=function_count(numeric(tag, "number_of_proj"), "projectors"),
        spin_orbit=flag("has_so"),
    )


def _nonlocal_v2(tags: list[Tag], header: _Header) -> tuple[Projectors, Real]:
    count = header.projector_count
    # Some local potentials carry one empty projector as a placeholder.
    present = sum(tag.name.startswith("PP_BETA") for tag in tags)
    if present > max(count, 1):
        raise Malformed(f"it has {present} <PP_BETA> sections, not {count}")
    if count == 0:
        return (), np.zeros((0, 0))
    betas = [only(tags, f"PP_BETA.{i + 1}") for i in range(count)]
    # As in pw.x, all projectors end at the largest of their cutoff radii, or with a PAW sphere if that is larger.
    ends = [optional_numeric(tag, "cutoff_radius_index") for tag in betas]
    spheres = [optional_numeric(tag, "cutoff_r_index") for tag in tags if tag.name == "PP_AUGMENTATION"]
    end = int(min(max(ends + spheres * (header.kind == "PAW")), header.points)) if min(ends) >= 1 else header.points
    projectors = []
    for tag, own_end in zip(betas, ends, strict=True):
        # A projector may be written only as far as its own radius.
        announced = optional_numeric(tag, "size")
        length = int(min(announced, header.points)) if 1 <= own_end <= announced else header.points
        projectors.append((angular_momentum(numeric(tag, "angular_momentum")), leading_values(tag, length)[:end]))
    coupling = numbers(only(tags, "PP_DIJ").body, "<PP_DIJ>")
    if len(coupling) < count**2 or coupling[count**2 :].any():
        raise Malformed(f"<PP_DIJ> has {len(coupling)} values, not {count**2}")
    return tuple(projectors), coupling[: count**2].reshape(count, count)


def _is_used(l: float, occupation: float) -> bool:
    """An empty orbital beyond the highest l is no reason to refuse a file."""
    return l <= MAX_L or occupation > 0


def _orbitals_v2(tags: list[Tag], header: _Header) -> list[MeshOrbital]:
    orbitals = []
    for i in range(header.orbital_count):
        tag = only(tags, f"PP_CHI.{i + 1}")
        l, occupation = numeric(tag, "l"), numeric(tag, "occupation")
        # Converters write 0 for an energy that they do not know.
        energy = optional_numeric(tag, "pseudo_energy") * RYDBERG or None
        if _is_used(l, occupation):
            u = leading_values(tag, header.points)
            orbitals.append(MeshOrbital(tag.attributes.get("label", ""), angular_momentum(l), occupation, energy, u))
    return orbitals


def _header_v1(tag: Tag, tags: list[Tag]) -> _Header:
    lines = Lines(tag.body)
    _, symbol, kind, has_core = (re.split(r"[\s,]+", line.strip())[0] for line in lines.take(4, "the header"))
    kind = _checked_kind(kind.upper(), spin_orbit=has_j_in_version_1(tags))
    # Up to four words name the parts of the functional; a short name and a label may follow.
    words = re.split("(?i)exchange", lines.take(1, "the functional")[0])[0].split()
    functional = words[:4] if len(words) > 3 else dict.fromkeys(words)
    (valence,) = lines.leading(1, "the valence")
    lines.take(3, "the header")
    (points,) = lines.leading(1, "the number of mesh points")
    orbital_count, projector_count = lines.leading(2, "the numbers of orbitals and projectors")
    return _Header(
        kind=kind,
        symbol=element(symbol),
        valence=valence,
        functional=normalised_functional(" ".join(functional)),
        has_core=is_true(has_core),
        points=mesh_size(points),
        orbital_count=function_count(orbital_count, "orbitals"),
        projector_count=function_count(projector_count, "projectors"),
        spin_orbit=has_j_in_version_1(tags),
    )


def _nonlocal_v1(tags: list[Tag], header: _Header) -> tuple[Projectors, Real]:
    count = header.projector_count
    betas = [tag for tag in tags if tag.name == "PP_BETA"]
    if not count <= len(betas) <= max(count, 1):
        raise Malformed(f"it has {len(betas)} <PP_BETA> sections, not {count}")
    projectors = []
    for tag in betas[:count]:
        lines = Lines(tag.body)
        l = angular_momentum(lines.leading(2, "<PP_BETA>")[1])
        length = whole(lines.leading(1, "<PP_BETA>")[0], "the length of a projector", 1, header.points)
        projectors.append((l, lines.wrapped(length, "<PP_BETA>")))
    coupling = np.zeros((count, count))
    if count:
        lines = Lines(only(tags, "PP_DIJ").body)
        for _ in range(whole(lines.leading(1, "<PP_DIJ>")[0], "the length of <PP_DIJ>", 0, count**2)):
            *indices, value = lines.leading(3, "<PP_DIJ>")
            i, j = (whole(index, "an index in <PP_DIJ>", 1, count) - 1 for index in indices)
            coupling[i, j] = coupling[j, i] = value
    return tuple(projectors), coupling


def _orbitals_v1(tags: list[Tag], header: _Header) -> list[MeshOrbital]:
    if header.orbital_count == 0:
        return []
    lines = Lines(only(tags, "PP_PSWFC").body)
    orbitals = []
    # The header lists the orbitals too, after its eleven lines of values and a caption.
    listed = [line.split() for line in only(tags, "PP_HEADER").body.split("\n") if line.strip()][12:]
    for i in range(header.orbital_count):
        try:
            label, l, occupation = _orbital_heading(lines.words("<PP_PSWFC>"))
        except Malformed:
            if i >= len(listed):
                raise
            label, l, occupation = _orbital_heading(listed[i])
        u = lines.wrapped(header.points, "<PP_PSWFC>")
        if _is_used(l, occupation):
            orbitals.append(MeshOrbital(label, angular_momentum(l), occupation, None, u))
    return orbitals


def _orbital_heading(words: list[str]) -> tuple[str, float, float]:
    label = words[0] if words and not words[0].isdigit() else ""
    l, occupation = leading_numbers(words[bool(label) :], 2, "the heading of an orbital")
    return label, l, occupation
