"""Block Davidson for the lowest eigenpairs. Davidson, J. Comput. Phys. 17, 87 (1975)."""

from dataclasses import dataclass, replace

import numpy as np

from ase_adaptive.electrons.augmented_space import AugmentedSpace
from ase_adaptive.electrons.hamiltonian import Hamiltonian
from ase_adaptive.electrons.search_space import SearchSpace
from ase_adaptive.errors import NumericalFailure
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Team

# Before it is restarted, the search space holds so many vectors for each band, and so many more, which are cheap.
SPACE_PER_BAND, SPARE_SPACE = 3, 20
# When few bands are left, the small eigenproblem keeps only so many Ritz vectors for each, beyond the bands.
# A smaller problem than the second number costs too little to be worth a further correction.
KEPT_PER_ACTIVE_BAND, LEAST_KEPT = 4, 150
MAX_ITERATIONS, MAX_PASSES = 40, 12


@dataclass(frozen=True)
class Eigenpairs:
    values: Real
    vectors: Array
    residuals: Real  # ‖Hψ − εSψ‖
    applications: int


def davidson(
    operator: Hamiltonian, guess: Array, tolerances: Real, team: Team, eager: Array | None = None
) -> Eigenpairs:
    """As many eigenpairs as there are tolerances, or the best that a limited effort gives.

    The work is in the precision of the guess, which is left untouched. Bands marked ``eager`` get at least one
    correction.
    """
    applications, (count, waves) = 0, (len(tolerances), guess.shape[1])
    for _ in range(MAX_PASSES):
        capacity = max(SPACE_PER_BAND * count + SPARE_SPACE, len(guess) + count)
        with (
            team.scratch.lend((capacity, 2, waves), guess.dtype) as storage,
            team.scratch.lend((count, waves), guess.dtype) as work,
        ):
            space = (AugmentedSpace if operator.augmented else SearchSpace)(operator, guess, storage, team)
            pairs, errors = _one_pass(space, operator.kinetic, tolerances, eager, work, team)
        guess, eager, applications = pairs.vectors, None, applications + pairs.applications
        if (errors <= tolerances).all():
            break
    return replace(pairs, applications=applications)


def _one_pass(
    space: SearchSpace, diagonal: Real, tolerances: Real, eager: Array | None, work: Array, team: Team
) -> tuple[Eigenpairs, Real]:
    """Run Davidson from a space on which H was applied exactly, and add corrections that see the coarse H.

    A band is done when its residual is within its tolerance, or within the error that the coarse H has put into that
    residual. Those errors are returned too, so that the caller can tell whether another pass is needed.
    """
    count = len(tolerances)
    if len(space.hamiltonian) < count:
        raise NumericalFailure("The starting orbitals are not independent.")
    values, rotation = space.ritz_pairs()
    kinetic = space.diagonal_estimates(diagonal, rotation[:, :count])
    # About the least that H − ε can be outside the bands: compact states are stiffer.
    floors = 0.1 + 0.2 * kinetic

    norms, active = np.zeros(count), np.arange(count)
    for iteration in range(MAX_ITERATIONS + 1):
        residuals = space.residuals(rotation[:, active], values[active], work[: len(active)])
        norms[active] = np.sqrt(space.distribution.squared_norms(residuals))
        unconverged = norms[active] > np.maximum(tolerances[active], space.errors(rotation[:, active]))
        if iteration == 0 and eager is not None:
            unconverged |= eager & (norms > 0)
        active = active[unconverged]
        if not len(active) or iteration == MAX_ITERATIONS:
            break
        if space.room < len(active):
            space.restart(rotation[:, :count], values[:count])
        elif len(values) > (kept := max(count + KEPT_PER_ACTIVE_BAND * len(active) + SPARE_SPACE, LEAST_KEPT)):
            space.truncate(rotation[:, :kept], values[:kept])
        corrections = space.free_rows(len(active))
        _precondition(
            residuals, np.flatnonzero(unconverged), diagonal, floors[active], norms[active], corrections, team
        )
        dimension = len(space.hamiltonian)
        space.extend(len(active))
        values, rotation = space.ritz_pairs()
        if len(space.hamiltonian) == dimension:  # nothing new: rounding has the last word
            break
    vectors, errors = space.vectors(rotation[:, :count]), space.errors(rotation[:, :count])
    return Eigenpairs(values[:count], vectors, np.hypot(norms, errors), space.applications), errors


def _precondition(
    residuals: Array, chosen: Integers, kinetic: Real, floors: Real, norms: Real, out: Array, team: Team
) -> None:
    """Divide by about H − ε: the kinetic energy of the plane wave, plus the band's floor."""
    parts = out.real.dtype
    diagonal = np.repeat(kinetic.astype(parts), out.itemsize // parts.itemsize)
    floors = floors.astype(parts)

    def divide(some: slice) -> None:
        result = out[some].view(parts)
        np.add(diagonal, floors[some, None], out=result)
        result *= norms[some, None].astype(parts)
        np.divide(residuals.view(parts)[chosen[some]], result, out=result)

    team.split(divide, len(out))
