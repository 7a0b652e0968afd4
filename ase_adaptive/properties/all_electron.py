"""The density of all electrons, n = ñ + Σ_a (n¹ − ñ¹ + n_c), on a grid too coarse for the nuclei's surroundings."""

from collections.abc import Iterable

import numpy as np

from ase_adaptive.basis.grid import Shape
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.errors import BadInput
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.numerics.harmonics import harmonics_up_to
from ase_adaptive.numerics.radial import resample
from ase_adaptive.pseudo.augmentation import Augmentation, PartialWaves
from ase_adaptive.pseudo.base import Pseudopotential

# Electrons. A core ends where no more than this lies further out.
CORE_TAIL = 1e-6
# A core covers many points, so it is interpolated linearly, between so many radii.
CORE_KNOTS = 4000
# The result, its copy in other units, and the half spectrum that it comes from.
BYTES_PER_POINT = 24
POINTS_AT_ONCE = 8192


def check_partial_waves(pseudos: Iterable[Pseudopotential]) -> None:
    """Only PAW data sets know what the density is near the nucleus."""
    lacking = {p.symbol: p.augmentation for p in pseudos if p.augmentation is None or p.augmentation.waves is None}
    if lacking:
        kinds = (f"{symbol} is {'ultrasoft' if soft else 'norm-conserving'}" for symbol, soft in lacking.items())
        raise BadInput(
            f"The all-electron density needs a PAW data set for every atom, but {' and '.join(kinds)}. Calculate "
            "with pseudopotentials='gpaw' or 'jth'. The valence density, get_pseudo_density(), needs none."
        )


def all_electron_density(model: Model, density: Fields, shares: Real, shape: Shape, with_core: bool) -> Real:
    """Of the sum over the spins with these ``shares``. The grid's sum is the exact number of electrons."""
    check_partial_waves(model.structure.species)
    matrices, structure = model.matrices, model.structure
    onsite = density.others[matrices.name]
    values = model.basis.grid.to_real(shares @ (density.smooth - matrices.charge(onsite)), shape)
    steps = structure.cell / np.array(shape)[:, None]
    for species in matrices.species:
        for atom, matrix in zip(species.atoms, np.tensordot(shares, species.of(onsite), axes=1), strict=True):
            centre = structure.positions[atom] % 1 * shape
            points, part = _of_atom(species.augmentation, matrix, shares.mean() * with_core, centre, steps)
            np.add.at(values, tuple((points % shape).T), part)
    return values


def _of_atom(
    augmentation: Augmentation, matrix: Real, core_share: float, centre: Real, steps: Real
) -> tuple[Integers, Real]:
    """n¹ − ñ¹ + n_c at the points around an atom.

    No sample is taken closer to the nucleus than half a step, where it would stand for far more charge than there is.
    What the samples then miss goes to the nearest points, so each atom has its exact charge and its maximum there.
    """
    waves = augmentation.waves
    assert waves is not None
    nearest = np.linalg.norm(steps, axis=1).max() / 2
    core_electrons, core_radius = _core(waves)
    points, vectors = _points_within(max(waves.radius, core_radius if core_share else 0, 4 * nearest), centre, steps)
    distances = np.linalg.norm(vectors, axis=1)
    r = np.clip(distances, nearest, waves.r[-1])

    knots = np.geomspace(nearest, r.max(), CORE_KNOTS)
    values = core_share * np.interp(r, knots, resample(waves.r, waves.all_electron_core, knots))
    products = augmentation.radial_pairs(waves.all_electron) - augmentation.radial_pairs(waves.smooth)
    radial = np.tensordot(matrix, augmentation.pair_couplings, axes=1) @ products / waves.r**2
    inside = np.flatnonzero(r < waves.radius)
    for some in np.array_split(inside, len(inside) // POINTS_AT_ONCE + 1):
        harmonics = harmonics_up_to(2 * max(augmentation.degrees), vectors[some] / r[some, None])
        values[some] += np.einsum("mp,mp->p", resample(waves.r, radial, r[some]), harmonics)

    electrons = matrix @ augmentation.packed(augmentation.overlap) + core_share * core_electrons
    weights = np.exp(-((distances / nearest) ** 2))
    return points, values + (electrons / abs(np.linalg.det(steps)) - values.sum()) * weights / weights.sum()


def _core(waves: PartialWaves) -> tuple[float, float]:
    """Its electrons, rounded past the error of the file's mesh, and its radius."""
    outside = np.cumsum((4 * np.pi * waves.weights * waves.r**2 * waves.all_electron_core)[::-1])[::-1]
    return round(float(outside[0]), 1), float(waves.r[outside > CORE_TAIL].max(initial=0.0))


def _points_within(radius: float, centre: Real, steps: Real) -> tuple[Integers, Real]:
    """The indices of the endless grid's points in a sphere, and the vectors to them from its centre."""
    reach = radius * np.linalg.norm(np.linalg.inv(steps), axis=0)
    low, high = np.ceil(centre - reach).astype(np.intp), np.floor(centre + reach).astype(np.intp)
    points = np.indices(tuple(high - low + 1)).reshape(3, -1).T + low
    vectors = (points - centre) @ steps
    inside = np.vecdot(vectors, vectors) <= radius**2
    return points[inside], vectors[inside]
