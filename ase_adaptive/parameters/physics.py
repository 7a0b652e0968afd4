"""Readers of the keywords that define the physical problem, apart from `kpts`."""

import os
import re
from collections.abc import Mapping
from functools import partial
from typing import Any, get_args

from ase.units import Hartree, Rydberg

from ase_adaptive.errors import BadInput
from ase_adaptive.exchange.definition import Singularity
from ase_adaptive.parameters import values
from ase_adaptive.pseudo.library import table_meant
from ase_adaptive.pseudo.protocol_tables import protocol_named
from ase_adaptive.xc import get_functional

# eV. No pseudopotential is usable below this, and most cutoffs meant in Hartree or Rydberg are.
MINIMUM_ECUT = 60.0
# Higher orders only oscillate more.
MAXIMUM_SMEARING_ORDER = 10
# 1/Å. With more screening nothing is left of exact exchange. With less, but not none, it is as good as unscreened.
LEAST_OMEGA, MOST_OMEGA = 1e-3, 10.0

_SMEARINGS = ("gaussian", "fermi-dirac", "marzari-vanderbilt", "methfessel-paxton")
_SMEARING_ALIASES = {
    "gauss": "gaussian",
    "fermi": "fermi-dirac",
    "fd": "fermi-dirac",
    "cold": "marzari-vanderbilt",
    "mv": "marzari-vanderbilt",
    "mp": "methfessel-paxton",
}


class FixedMoment(float):
    """A float that equals no bool: `fixmagmom=0` is not `False`, and `fixmagmom=1` is not `True`."""

    __hash__ = float.__hash__

    def __eq__(self, other: object) -> bool:
        return not isinstance(other, bool) and float(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other


def xc(value: Any) -> str:
    if not isinstance(value, str):
        raise values.expected('a name such as "PBE"', value)
    return get_functional(value).name


def exchange(value: Any) -> dict[str, Any] | None:
    screening = f"a screening in 1/Å, which is 0 or from {LEAST_OMEGA:g} to {MOST_OMEGA:g}"
    readers: dict[str, values.Reader] = {
        "fraction": partial(values.number, what="a fraction above 0 and at most 1", accept=lambda x: 0 < x <= 1),
        "omega": partial(values.number, what=screening, accept=lambda x: x == 0 or LEAST_OMEGA <= x <= MOST_OMEGA),
        "qpts": values.three_sizes,
        "ecut": ecut,
        "singularity": partial(values.choice, names=get_args(Singularity)),
    }
    given = values.entries(value, readers)
    return {name: read(given[name]) for name, read in readers.items() if given.get(name) is not None} or None


def pseudopotentials(value: Any) -> str | dict[str, str]:
    if isinstance(value, Mapping):
        return values.keyed(value, values.symbol_or_index, lambda item: _source(item, "a table entry or a file"))
    return _source(value, '"gth", a table such as "gpaw" or "pseudodojo", a folder, or a dict by element')


def _source(value: Any, what: str) -> str:
    """A name in its usual spelling, or else a path."""
    if isinstance(value, str) and (name := _table_name(value.strip())):
        return name
    path = values.path(value, what)
    # A folder that happens to be called "gth" must not turn into the table.
    return os.path.join(os.curdir, path) if _table_name(path) else path


def _table_name(text: str) -> str | None:
    if entry := re.fullmatch(r"gth-([a-z0-9]+)-q([0-9]+)", text.lower()):
        return f"GTH-{entry[1].upper()}-q{entry[2]}"
    is_name = re.fullmatch(r"gth|pseudodojo(-[0-9][\w.-]*)?", text.lower()) or table_meant(text) or protocol_named(text)
    return text.lower() if is_name else None


def ecut(value: Any) -> float:
    cutoff = values.positive(value, "a positive energy in eV")
    if cutoff < MINIMUM_ECUT:
        raise BadInput(
            f"{cutoff:g} is probably in Hartree or Rydberg, but the unit is eV (at least {MINIMUM_ECUT:g}). "
            f"Write ecut={cutoff * Hartree:.0f} for {cutoff:g} Ha, or ecut={cutoff * Rydberg:.0f} for {cutoff:g} Ry."
        )
    return cutoff


def smearing(value: Any) -> list[Any]:
    parts = values.plain(value)
    if not isinstance(parts, list) or len(parts) not in (2, 3):
        raise values.expected('a name and a width in eV, such as ("gaussian", 0.1), or None', value)
    name = values.choice(parts[0], _SMEARINGS, _SMEARING_ALIASES)
    width = values.positive(parts[1], "a positive width in eV (smearing=None gives whole occupations)")
    if name != "methfessel-paxton":
        if len(parts) == 3:
            raise BadInput(f"only methfessel-paxton takes an order. Write ({name!r}, {width:g}).")
        return [name, width]
    what = f"an order from 0 to {MAXIMUM_SMEARING_ORDER}"
    order = values.integer(parts[2], 0, what) if len(parts) == 3 else 1
    if order > MAXIMUM_SMEARING_ORDER:
        raise values.expected(what, order)
    return [name, width, order] if order else ["gaussian", width]


def fixmagmom(value: Any) -> bool | float:
    value = values.plain(value)
    if value is None or isinstance(value, bool):
        return bool(value)
    return FixedMoment(values.number(value, "True, False or a total moment in Bohr magnetons"))


def hubbard(value: Any) -> dict[str, Any] | None:
    if not isinstance(value, Mapping):
        raise values.expected('a dict such as {"Ni": 6.0} or {"O": {"2p": 4.0}}', value)
    return values.keyed(value, values.symbol_or_index, _u_by_shell) or None


def _u_by_shell(value: Any) -> float | dict[str, float]:
    return values.keyed(value, _shell, _u) if isinstance(value, Mapping) and value else _u(value)


def _u(value: Any) -> float:
    return values.non_negative(value, "U in eV, 0 or more")


def _shell(key: Any) -> str:
    if isinstance(key, str) and re.fullmatch(r"[1-7]s|[2-7]p|[3-7]d|[4-7]f", key.lower()):
        return key.lower()
    raise values.expected('a shell such as "3d"', key)
