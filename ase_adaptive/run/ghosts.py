"""The error that ends an SCF which has fallen into a ghost state."""

from ase.calculators.calculator import CalculationFailed

from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.scf.ghosts import MOST_IN_A_RESULT, MOST_IN_A_STEP, fullest_orbitals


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
