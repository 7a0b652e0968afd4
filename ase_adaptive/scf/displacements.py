"""Starts for finite displacements, in which one or two atoms at a time leave their places.

An operation of the lattice turns the solution at one geometry into that at another. If it is a symmetry of the
undisplaced structure, the other is a displacement too. So each one that is solved gives a whole star of points to
interpolate from, and many later ones are known to second order, or exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ase_adaptive.crystal.near_symmetry import Operation, fitted_operation, near_symmetries
from ase_adaptive.crystal.structure import Structure, nearest_image
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.scf.kriging import best_subset
from ase_adaptive.scf.past_geometry import PastGeometry, Source, image_of_fields

# Between two displacements so many atoms move, each by no more than this. The others stay, but for the rounding by
# which a structure is made exactly symmetric.
MOST_MOVED, LONGEST, UNMOVED = 2, 0.25, 1e-4
# An operation may miss the atoms by so many times the displacement, within these limits.
MISFIT_PER_DISPLACEMENT, MISFIT_LIMITS = 3.0, (0.05, 0.4)
# The electrons share an operation if it changes the norm of the density's remainder by no more than this noise, plus
# this much for each Bohr by which it misses the atoms.
DENSITY_NOISE, DENSITY_PER_MISFIT = 2e-3, 1.0
# Moments this close are those of equivalent atoms.
SAME_MOMENT = 0.02


def displaced_from(geometries: Sequence[PastGeometry], structure: Structure) -> list[PastGeometry]:
    """Those a finite displacement away. The nearest with an atom in the same place leads, or there are none."""
    related, distances = [], []
    for past in geometries:
        moves, strains = np.split(np.linalg.norm(past.offsets(structure), axis=1), [len(structure)])
        are_few = np.count_nonzero(moves > UNMOVED) <= MOST_MOVED
        if past.converged and not past.outdated and are_few and moves.max() < LONGEST and strains.max() < UNMOVED:
            related.append(past)
            distances.append(np.linalg.norm(moves) if moves.min() <= UNMOVED else np.inf)
    if (least := min(distances, default=np.inf)) == np.inf:
        return []
    nearest = related.pop(int(np.argmax(np.array(distances) < least + UNMOVED)))
    return [nearest, *related]


def levelled(moments: Real, structure: Structure) -> Real:
    """With one size for all atoms of a species that nearly share it. Free atoms are then their own image."""
    sizes = np.where(abs(moments) < SAME_MOMENT / 2, 0.0, abs(moments))
    for atoms in structure.species.values():
        for count, atom in enumerate(atoms):
            earlier = sizes[atoms[: count + 1]]
            sizes[atom] = earlier[np.argmax(abs(earlier - sizes[atom]) < SAME_MOMENT)]
    return np.copysign(sizes, moments)


def best_sources(model: Model, related: Sequence[PastGeometry], moments: Real) -> tuple[list[Source], list[Source]]:
    """For the potential and for the orbitals, among those of ``displaced_from`` and their images."""
    structure, ranks = model.structure, model.basis.ranks
    sources = [Source(past, past.offsets(structure)) for past in related]
    sources += _images(model, related, moments)
    lacking = ranks.sum(np.array([source.past.orbitals is None for source in sources], int))
    is_shared = cache(lambda operation: operation is None or _electrons_share(operation, model, related))

    def best_of(numbers: Integers) -> list[int]:
        offsets = [sources[number].offsets for number in numbers]
        found = best_subset(offsets, lambda i: is_shared(sources[numbers[i]].operation)) if offsets else []
        return [int(numbers[i]) for i in found]

    chosen = best_of(np.arange(len(sources)))
    with_orbitals = best_of(np.flatnonzero(lacking == 0)) if lacking[chosen].any() else chosen
    # Rounding must not let the ranks choose differently.
    chosen, with_orbitals = ranks.broadcast((chosen, with_orbitals), 0)
    return [sources[number] for number in chosen], [sources[number] for number in with_orbitals]


def _images(model: Model, related: Sequence[PastGeometry], moments: Real) -> Iterator[Source]:
    """A supercell has thousands of operations. Only those that relate displaced atoms to each other can help."""
    structure = model.structure
    centre = replace(structure, positions=related[0].positions)
    moves = np.linalg.norm(related[0].offsets(structure)[: len(structure)], axis=1)
    tolerance = float(np.clip(MISFIT_PER_DISPLACEMENT * moves.max(), *MISFIT_LIMITS))
    labels = list(zip(structure.pseudos, abs(moments).tolist(), strict=True))
    kinds = np.array([labels.index(label) for label in labels])
    rotations, translations = near_symmetries(centre, kinds, model.basis.kpoints.all_points, tolerance)
    sent = centre.positions[moves > UNMOVED] @ rotations.mT + translations[:, None]
    operation = cache(lambda number: fitted_operation(centre, rotations[number], translations[number], moments))
    for past in related:
        displaced = np.linalg.norm(past.offsets(structure)[: len(structure)], axis=1) > UNMOVED
        misses = nearest_image(sent[:, :, None] - centre.positions[displaced]) @ structure.cell
        for number in np.flatnonzero((np.linalg.norm(misses, axis=3) < 2 * tolerance).any(axis=(1, 2))):
            if found := operation(number):
                yield Source(past, past.offsets(structure, found), found)


def _electrons_share(operation: Operation, model: Model, related: Sequence[PastGeometry]) -> bool:
    """Ordered orbitals or charges may not. Their image is another domain, whose forces do not fit those of this one."""
    positions = np.array([past.positions for past in related])
    misfits = np.linalg.norm(
        nearest_image(operation.image_of(positions) - positions) @ model.structure.cell, axis=(1, 2)
    )
    past = related[misfits.argmin()]
    density = past.on_grid(Fields(past.density.smooth, past.density.onsite), model.basis.grid)
    image = image_of_fields(density, operation, model)
    allowed = DENSITY_NOISE + DENSITY_PER_MISFIT * misfits.min()
    return image is not None and bool(np.linalg.norm(image.flat() - density.flat()) < allowed)
