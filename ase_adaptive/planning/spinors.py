"""When a calculation has spinors, and what cannot be combined with them."""

from collections.abc import Iterator

from ase import Atoms

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import Settings
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.hybrids import is_hybrid


def needs_spinors(atoms: Atoms, settings: Settings) -> bool:
    has_vectors = atoms.get_initial_magnetic_moments().ndim > 1 and settings.spinpol is not False
    return bool(settings.spinorbit) or has_vectors


def check_spinors(atoms: Atoms, settings: Settings) -> None:
    if needs_spinors(atoms, settings) and (refused := next(_not_built(settings), None)):
        cause = "spinorbit=True" if settings.spinorbit else "non-collinear spin (the initial moments are vectors)"
        raise BadInput(f"{refused[0]} cannot be combined with {cause}. {refused[1]}")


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
