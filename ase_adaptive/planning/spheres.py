"""How far the augmentation spheres of ultrasoft and PAW atoms overlap."""

from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorSetupError
from ase.geometry import minkowski_reduce
from ase.units import Bohr

from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.vacuum import cell_heights
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.warnings import OverlappingSpheresWarning

# Distances over the sum of the two radii. The tightest ordinary bonds, H₂ and N₂ with SSSP, have 0.68 and 0.69.
# Below the first, energies can be electronvolts off and ghost states begin. Below the second, each centre lies
# inside a sphere of its own size around the other.
DOUBTFUL, HOPELESS = 0.65, 0.5


def check_spheres(atoms: Atoms, pseudos: Sequence[Pseudopotential]) -> Iterator[Warning]:
    """Yields a warning for the pair that overlaps most, or raises CalculatorSetupError."""
    radii = np.array([sphere_radius(pseudo) * Bohr for pseudo in pseudos])
    ratio, first, second = _tightest_pair(atoms, radii)
    if ratio >= DOUBTFUL:
        return
    reach = radii[first] + radii[second]
    other = "its own image" if first == second else f"atom {second} ({pseudos[second].name})"
    pair = (
        f"atom {first} ({pseudos[first].name}) and {other} are {ratio * reach:.2f} Å apart, and their radii add up "
        f"to {reach:.2f} Å"
    )
    remedy = (
        "Check the structure. If it is meant, use data sets with smaller spheres, or pseudopotentials='pseudodojo'."
    )
    if ratio < HOPELESS:
        raise CalculatorSetupError(f"The augmentation spheres overlap too far to calculate with: {pair}. {remedy}")
    yield OverlappingSpheresWarning(
        f"The augmentation spheres overlap so far that the energy may be electronvolts off: {pair}. {remedy}"
    )


def sphere_radius(pseudo: Pseudopotential) -> float:
    """Zero if norm-conserving. GPAW's projectors have tails beyond the sphere, and UPF's spheres an empty margin."""
    if (augmentation := pseudo.augmentation) is None:
        return 0.0
    return min(augmentation.radius, augmentation.waves.radius if augmentation.waves else np.inf)


def _tightest_pair(atoms: Atoms, radii: Real) -> tuple[float, int, int]:
    """The least distance over the sum of the radii, if it is below DOUBTFUL, and its two atoms."""
    best, chosen = (DOUBTFUL, 0, 0), np.flatnonzero(radii)
    if not len(chosen):
        return best
    cell = np.array(minkowski_reduce(atoms.cell.array)[0])
    positions, radii = atoms.positions[chosen] @ np.linalg.inv(cell), radii[chosen]
    reach = (2 * DOUBTFUL * radii.max() / cell_heights(cell) + 0.5).astype(int)
    lattice = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ cell
    for i, position in enumerate(positions):
        vectors = (nearest_image(positions[i:] - position) @ cell)[:, None] + lattice
        distances = np.linalg.norm(vectors, axis=-1)
        distances[0, len(lattice) // 2] = np.inf  # the atom itself
        ratios = distances.min(axis=1) / (radii[i] + radii[i:])
        best = min(best, (float(ratios.min()), int(chosen[i]), int(chosen[i + ratios.argmin()])))
    return best
