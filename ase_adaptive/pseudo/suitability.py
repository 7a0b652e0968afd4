"""Which data sets can serve which kind of functional."""

from collections.abc import Iterable

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.xc import Functional

# SSSP is mostly ultrasoft or PAW for pw.x, and JTH's cores have no kinetic energy density.
TABLES_WITHOUT_TAU = ("sssp-efficiency", "sssp-precision", "jth")


def table_serves(table: str, functional: Functional) -> bool:
    """Whether all the files of a table do. It needs none of them at hand."""
    return not (functional.uses_tau and table in TABLES_WITHOUT_TAU)


def check_data_sets(pseudos: Iterable[Pseudopotential], functional: Functional) -> None:
    if not functional.uses_tau:
        return
    for pseudo in dict.fromkeys(pseudos):
        if lack := _lack_of_tau(pseudo):
            raise BadInput(
                f"xc={functional.name!r} is a meta-GGA and needs the kinetic energy density, but {pseudo.name}, for "
                f"{pseudo.symbol}, {lack}. Use pseudopotentials='gpaw', which is PAW, or norm-conserving ones such as "
                "'pseudodojo'."
            )


def _lack_of_tau(pseudo: Pseudopotential) -> str | None:
    if (augmentation := pseudo.augmentation) is None:
        return None
    if augmentation.waves is None:
        return "is ultrasoft, and its augmentation charge has none"
    if augmentation.in_xc:
        return "is a PAW file for pw.x, whose core and compensation charge have none"
    return "has none for its core" if augmentation.waves.core_taus is None else None
