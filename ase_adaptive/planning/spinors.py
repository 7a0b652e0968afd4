"""When a calculation has spinors, and what cannot be combined with them."""

from collections.abc import Iterator, Sequence

from ase import Atoms
from ase.data import atomic_numbers

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import Settings
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.spin_orbit import has_spin_orbit
from ase_adaptive.warnings import MissingSpinOrbitWarning
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.hybrids import is_hybrid


def needs_spinors(atoms: Atoms, settings: Settings) -> bool:
    has_vectors = atoms.get_initial_magnetic_moments().ndim > 1 and settings.spinpol is not False
    return bool(settings.spinorbit) or has_vectors


def check_spinors(atoms: Atoms, settings: Settings) -> None:
    if needs_spinors(atoms, settings) and (refused := next(_not_built(settings), None)):
        cause = "spinorbit=True" if settings.spinorbit else "non-collinear spin (the initial moments are vectors)"
        raise BadInput(f"{refused[0]} cannot be combined with {cause}. {refused[1]}")


def coupling_warnings(pseudos: Sequence[Pseudopotential]) -> Iterator[Warning]:
    """The coupling grows steeply with the nuclear charge, so only that of lighter atoms can be spared."""
    heaviest = max((atomic_numbers[pseudo.symbol] for pseudo in pseudos if has_spin_orbit(pseudo)), default=0)
    if lacking := [f"{p.symbol} ({p.name})" for p in dict.fromkeys(pseudos) if atomic_numbers[p.symbol] > heaviest]:
        yield MissingSpinOrbitWarning(
            f"There is no spin-orbit coupling on {', '.join(lacking)}, though it is heavier than the atoms that have "
            "it, so most of the effect may be missing. Give it a data set from 'gpaw', 'jth' or 'pseudodojo-fr'."
        )


def _not_built(settings: Settings) -> Iterator[tuple[str, str]]:
    """Each with its remedy."""
    if is_hybrid(settings.xc) or get_functional(settings.xc).uses_tau:
        kind = "hybrid" if is_hybrid(settings.xc) else "meta-GGA"
        yield f"The {kind} xc={settings.xc!r}", "Spinors take an LDA or a GGA, with or without hubbard."
    if settings.fixmagmom is not False:
        yield "fixmagmom", "A spinor has no spin of its own to count. Leave fixmagmom out."
    if settings.ground_state is True:
        yield (
            "ground_state=True",
            "Find the state with collinear spin first. Spinors start from it once you set ground_state=False.",
        )
