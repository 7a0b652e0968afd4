"""Forces after a move so small that the SCF's usual error would drown their change. Hartree and Bohr.

ASE's dimer method takes curvatures from forces 10⁻⁴ Å apart. So after such a move the bound on the forces follows its
length. But the forces before it have been handed out already, with the usual error. That error is measured, by
converging the earlier geometry further, and is added to the new forces: they stay within the user's bound, and the
difference is right.
"""

import numpy as np
from ase import Atoms
from ase.calculators.calculator import SCFError
from ase.units import Bohr, Hartree

from ase_adaptive.planning.reuse import same_geometry
from ase_adaptive.run.converge import Sharpening, converge_again, user_bounds
from ase_adaptive.run.solution import Solution
from ase_adaptive.scf.extrapolation import WarmStart

# Of all atoms together. A shorter move is the rounding of a file, and a longer one a step of an optimiser or dynamics.
SHORTEST, LONGEST = 2e-6 / Bohr, 5e-4 / Bohr
# The bound is this curvature times the move, or times the dimer's separation if the move is shorter.
CURVATURE_ERROR, SEPARATION = 0.03 * Bohr**2 / Hartree, 1e-4 / Bohr


def sharpening_after(before: Solution, atoms: Atoms, warm: WarmStart) -> Sharpening | None:
    """None unless the atoms are a small move from that converged solution. ``warm`` learns what is converged here."""
    earlier, usual = before.plan.atoms, user_bounds(before.plan).forces
    if len(atoms) != len(earlier):
        return None
    unmoved = atoms.copy()
    unmoved.positions = earlier.positions
    move = float(np.linalg.norm(atoms.positions - earlier.positions)) / Bohr
    bound = CURVATURE_ERROR * max(move, SEPARATION)
    is_small = move < LONGEST and (move > SHORTEST or before.force_offset is not None)
    if not is_small or bound >= usual or not same_geometry(unmoved, earlier):
        return None
    if before.force_error <= 2 * bound:
        return Sharpening(bound, np.zeros((len(atoms), 3)) if before.force_offset is None else before.force_offset)
    try:
        exact = converge_again(before, warm, Sharpening(bound))
    except SCFError:  # the new geometry may still converge, and only it was asked for
        return None
    warm.remember(exact.model, exact.best_potential, exact.state.electrons, exact.moments, converged=True)
    offset = before.forces - exact.forces
    return Sharpening(bound, offset if abs(offset).max() <= usual else np.zeros_like(offset))
