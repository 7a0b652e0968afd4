"""Which data sets can serve which kind of functional, and spin-orbit coupling."""

from collections.abc import Iterable, Sequence

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.spin_orbit import has_spin_orbit, is_fully_relativistic
from ase_adaptive.xc import Functional
from ase_adaptive.xc.hybrids import is_hybrid


def depends_on_orbitals(functional: Functional) -> bool:
    """Whether it is a meta-GGA or a hybrid. These need norm-conserving data sets, or those of gpaw-data."""
    return functional.uses_tau or is_hybrid(functional.name)


def check_data_sets(pseudos: Iterable[Pseudopotential], functional: Functional) -> None:
    for pseudo in dict.fromkeys(pseudos):
        if is_hybrid(functional.name) and (lack := _lack_of_exchange(pseudo)):
            raise BadInput(
                f"xc={functional.name!r} needs exact exchange inside the atoms too, but {pseudo.name}, for "
                f"{pseudo.symbol}, {lack}. Use pseudopotentials='gpaw', which is PAW, or norm-conserving ones such as "
                "'pseudodojo'."
            )
        if functional.uses_tau and (lack := _lack_of_tau(pseudo)):
            raise BadInput(
                f"xc={functional.name!r} is a meta-GGA and needs the kinetic energy density, but {pseudo.name}, for "
                f"{pseudo.symbol}, {lack}. Use pseudopotentials='gpaw', which is PAW, or norm-conserving ones such as "
                "'pseudodojo'."
            )


def check_spin_orbit(pseudos: Sequence[Pseudopotential], wanted: bool | None) -> None:
    """``wanted`` is the keyword ``spinorbit``."""
    if wanted and not any(map(has_spin_orbit, pseudos)):
        names = ", ".join(dict.fromkeys(pseudo.name for pseudo in pseudos))
        raise BadInput(
            f"spinorbit=True needs data sets that have the coupling, and none of these has it: {names}. Use "
            "pseudopotentials='gpaw' or 'jth', which are PAW, or the fully relativistic 'pseudodojo-fr'."
        )
    if wanted is None and (pseudo := next(filter(is_fully_relativistic, pseudos), None)):
        raise BadInput(
            f"{pseudo.name} is fully relativistic: its projectors depend on j, for spin-orbit coupling. Pass "
            "spinorbit=True, or spinorbit=False for its scalar-relativistic part, which a scalar file gives sooner."
        )


def _lack_of_exchange(pseudo: Pseudopotential) -> str | None:
    if (augmentation := pseudo.augmentation) is None:
        return None
    if augmentation.waves is None:
        return "is ultrasoft, and has no partial waves"
    return "lacks the exchange with its core in GPAW's form" if augmentation.waves.core_exchange is None else None


def _lack_of_tau(pseudo: Pseudopotential) -> str | None:
    if (augmentation := pseudo.augmentation) is None:
        return None
    if augmentation.waves is None:
        return "is ultrasoft, and its augmentation charge has none"
    if augmentation.in_xc:
        return "is a PAW file for pw.x, whose core and compensation charge have none"
    return "has none for its core" if augmentation.waves.core_taus is None else None
