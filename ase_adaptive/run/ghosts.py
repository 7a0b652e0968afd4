"""The error that ends an SCF which has fallen into a ghost state."""

from ase.calculators.calculator import CalculationFailed

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.scf.ghosts import fullest_orbitals

# Electrons in one spin orbital. Sound results have up to 1.2 at a low cutoff, and a ghost state has 6 to 10.
# A step on the way gets more room than a result, since the SCF may yet turn back.
MOST_IN_A_RESULT, MOST_IN_A_STEP = 1.5, 3.0


class GhostState(CalculationFailed):
    """The steps that led to it are no start for another calculation."""


def check_for_ghosts(model: Model, density: Fields, converged: bool) -> None:
    occupations = fullest_orbitals(model, density)
    if occupations.max() > (MOST_IN_A_RESULT if converged else MOST_IN_A_STEP):
        atom = int(occupations.argmax())
        pseudo = model.structure.pseudos[atom]
        raise GhostState(
            f"The SCF has fallen into a ghost state: one orbital in the sphere of atom {atom} ({pseudo.name}) holds "
            f"{occupations[atom]:.1f} electrons of one spin. The data set fails here, usually because a neighbour is "
            f"too near. Check the structure, or take {pseudo.symbol} from another table, such as 'pseudodojo'."
        )
