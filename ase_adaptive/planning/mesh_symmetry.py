"""Whether a k-point mesh has the symmetry of its crystal. Only the axes along which the crystal extends count."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from ase import Atoms

from ase_adaptive.crystal.kpoints import Mesh
from ase_adaptive.crystal.space_group import space_group
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.planning.vacuum import finite_axes
from ase_adaptive.warnings import AsymmetricMeshWarning

# Å. Looser than the calculation's own search, since a file with four digits still means a perfect crystal.
TOLERANCE = 1e-3


def mesh_warnings(mesh: Mesh, atoms: Atoms, labels: Sequence[Hashable]) -> Iterator[Warning]:
    if breaks_symmetry(mesh, atoms, labels):
        better = tuple(symmetric_size(mesh.size, atoms).tolist())
        yield AsymmetricMeshWarning(
            f"The {'×'.join(map(str, mesh.size))} mesh has less symmetry than the crystal, so it gives forces and "
            f"shear that the crystal does not have. kpts={{'size': {better}, 'gamma': True}} keeps the symmetry."
        )


def breaks_symmetry(mesh: Mesh, atoms: Atoms, labels: Sequence[Hashable]) -> bool:
    """``labels`` tell apart the atoms that no operation may exchange."""
    extended = ~finite_axes(atoms)
    size = np.array(mesh.size)[extended]
    first_point = (0.5 / np.array(mesh.size) - 0.5 + mesh.offset)[extended]
    generators = np.vstack([first_point, first_point + np.diag(1 / size)])

    def is_broken(rotations: Integers) -> bool:
        steps = (generators @ rotations - first_point) * size
        return bool(abs(steps - np.rint(steps)).max(initial=0) > 1e-8)

    if not is_broken(_lattice_rotations(atoms)):  # the usual case, and far cheaper than a search of all atoms
        return False
    numbering = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return is_broken(_rotations(atoms, atoms.get_scaled_positions(), [numbering[label] for label in labels]))


def symmetric_size(size: Sequence[int] | Integers, atoms: Atoms) -> Integers:
    """The sizes, raised until a Γ-centred mesh has every rotation of the lattice."""
    result, axes = np.array(size), np.flatnonzero(~finite_axes(atoms))
    rotations = _lattice_rotations(atoms)
    while len(misfits := np.argwhere(rotations * result[axes] % result[axes, None])):
        pair = axes[misfits[0, 1:]]
        result[pair] = result[pair].max()
    return result


def _lattice_rotations(atoms: Atoms) -> Integers:
    return _rotations(atoms, np.zeros((1, 3)), [0])


def _rotations(atoms: Atoms, positions: Real, kinds: list[int]) -> Integers:
    """Those that turn the extended axes into each other, as matrices on those axes."""
    extended = ~finite_axes(atoms)
    rotations = np.unique(space_group(atoms.cell.array, positions, kinds, TOLERANCE)[0], axis=0)
    closed = ~rotations[:, ~extended][:, :, extended].any(axis=(1, 2))
    return rotations[closed][:, extended][:, :, extended]
