"""The peak of memory that a calculation will reach, from the sizes of its arrays.

The peak is all that is held through the SCF, plus the temporaries of the costliest phase. Each entry of ``_held`` and
``_phases`` counts the arrays of one part of the code, so a new kind of array needs one more entry.
``benchmarks/memory.py`` compares the sum with true peaks.
"""

from dataclasses import dataclass

from ase_adaptive.basis.atomic_functions import ROWS_AT_ONCE
from ase_adaptive.basis.distribution import LEAST_BATCH, TRANSPOSED_BYTES
from ase_adaptive.basis.kernels.matrix import BATCH_BYTES
from ase_adaptive.basis.multipole_fields import KEPT_FUNCTIONS
from ase_adaptive.electrons.eigensolver import SPACE_PER_BAND, SPARE_SPACE
from ase_adaptive.exchange.pair_basis import TABLE_BYTES
from ase_adaptive.exchange.pairing import SOURCE_BYTES
from ase_adaptive.parameters import Settings
from ase_adaptive.planning.sizes import Sizes
from ase_adaptive.runtime.threads import CACHE_BYTES, PROJECTOR_BYTES
from ase_adaptive.scf.algorithms.secants import HISTORY, HISTORY_BYTES, LEAST_HISTORY
from ase_adaptive.scf.driver import PUBLISHED_HISTORY, Scheme
from ase_adaptive.scf.exchange_mixing import HISTORY as EXCHANGE_HISTORY
from ase_adaptive.scf.extrapolation import ORBITAL_BYTES, ORBITALS_KEPT, POTENTIALS_KEPT
from ase_adaptive.scf.response.frontier import most_levels
from ase_adaptive.terms.one_centre_xc import POINTS_AT_ONCE

# Python with its libraries and the pseudopotentials, and the buffers of BLAS for each thread.
INTERPRETER, PER_THREAD = 105e6, 3e6
# LLVM, and the kernels that it has made.
COMPILER = 45e6
# More while it compiles the larger kernels of spinors in a magnet.
SPINOR_KERNELS = 25e6
# The radial tables and on-site matrices of an ultrasoft or PAW data set.
PER_DATA_SET = 8e6
# The functional of a vector magnetisation keeps some 150 numbers for each point of a batch.
VECTOR_XC_BATCH = 1200 * POINTS_AT_ONCE
# The allocator keeps freed pieces that later arrays do not fit.
FRAGMENTATION = 1.05
# What is not known beforehand: the steps of a first SCF, and the modes that Lanczos's method finds in each.
USUAL_STEPS, USUAL_MODES = 10, 10
# Of the densities of an s, a p and a d shell.
SHELL_MULTIPOLES = 22
# From about so many norm-conserving projectors on, they act on corrections on the coarse grid.
MANY_PROJECTORS = 90
# Of all geometries together: more than any history that one would ask for.
MANY_STEPS = 1000
# For each grid point, about what it takes to look at a saved solution. No calculation gets by with less.
LEAST_BYTES_PER_POINT = 64


@dataclass(frozen=True)
class Peaks:
    """Bytes on each rank."""

    first: float  # at the first geometry
    later: float  # once the warm start is full


def estimate_memory(sizes: Sizes, settings: Settings) -> Peaks:
    scheme = Scheme(settings.damping, settings.preconditioner, settings.anderson)
    arrays = sum(_held(sizes, scheme).values()) + max(_phases(sizes).values())
    first = arrays + _secants(sizes, scheme, USUAL_STEPS)
    later = arrays + _secants(sizes, scheme, MANY_STEPS) + _warm_start(sizes) if settings.warm_start else first
    return Peaks(*(INTERPRETER + PER_THREAD * sizes.threads + FRAGMENTATION * total for total in (first, later)))


def _held(s: Sizes, scheme: Scheme) -> dict[str, float]:
    anderson = 0 if scheme.is_quasi_newton else PUBLISHED_HISTORY if scheme.history is None else scheme.history
    return {
        # Of the last accepted step, and of the trial.
        "orbitals": 2 * s.orbitals,
        "projectors": min(_all_projectors(s), max(PROJECTOR_BYTES, _projectors(s) * s.projector_row)),
        "cache": min(_form_factors(s) + _kept_multipoles(s), CACHE_BYTES),
        "compiler": COMPILER * (s.compiled or s.q_points > 0 or (s.kinds > 1 and bool(s.multipoles))),
        "kernels of spinors": SPINOR_KERNELS * (s.compiled and s.has_vector_moments),
        "data sets": PER_DATA_SET * len(s.multipoles),
        # A real form factor for each radial function, and the last augmentation charge.
        "augmentation": sum(radials / 2 for radials, _ in s.multipoles) * s.field
        + s.spin.densities * s.field * bool(s.multipoles),
        # Miller indices for all k-points; lengths, and places on two grids, for those of this rank.
        "spheres": s.plane_waves * (6 * s.kpoints + 24 * min(s.blocks, s.kpoints)) + 2000 * s.blocks,
        # Miller indices and wave vectors, four factors and three sets of places; the members and phases of the stars.
        "grid": (6.5 + 3 * s.symmetric) * s.field,
        # Five sums over the atoms, from a structure factor and four form factors for each species.
        "atomic fields": (2 + 3 * s.kinds + (1.5 + 1.5 * s.kinds) * len(s.projectors)) * s.field,
        # Five vectors for each of two steps, and six for the start, the residual and the step between them.
        "potentials and densities": 16 * s.vector,
        "Anderson's history": 2 * min(anderson, 3 * USUAL_STEPS) * s.vector,
        "response": _response(s),
        # Half of a real spectrum.
        "isolation": s.isolation / 2,
        "lent work arrays": _lent(s, scheme),
        "transposition": _transposition(s),
        "work arrays of the threads": _of_threads(s),
        # The pairs of operators, the frozen one, and Kψ. Each thread has three batches on the grid of the pairs.
        "exact exchange": (2 * EXCHANGE_HISTORY + 2) * s.orbitals * (s.q_points > 0) + 3 * s.threads * _batch(s),
    }


def _phases(s: Sizes) -> dict[str, float]:
    """The temporaries of each."""
    uncached = _projectors(s) * s.projector_row if _all_projectors(s) > PROJECTOR_BYTES and s.kpoints > 1 else 0
    # The overlaps with H, the frame, the small H, and the workspace of its diagonalisation.
    small_matrices = 8 * 8 * s.most_parts * min(_search_space(s), s.plane_waves) ** 2
    # Three tables of the search vectors' amplitudes on the ultrasoft and PAW projectors, and one product of them.
    small_matrices += 4 * 8 * s.most_parts * s.spin.components * s.augmented_projectors * _search_space(s)
    # Twice as many starting orbitals as bands, and a padded copy of them.
    solver = 4 * s.bands * s.row + small_matrices + uncached
    # The energy of orbitals in single precision is evaluated on a copy in double.
    copy = 2 * s.orbitals * s.filled_bands / s.bands if s.single else 0
    in_a_block = s.solvers * s.filled_bands * s.double_row
    # Forms of an atom's projectors and their pieces, and the harmonics up to l = 3 with their gradients.
    forms = (2 * max(rows for _, rows in s.projectors) + 64) * 8 * s.plane_waves / s.group
    return {
        "diagonalisation": s.solvers * solver + s.kinds * s.spin.densities * (1 + s.most_parts) * s.products,
        "density": copy + in_a_block + (s.threads * s.most_parts + 3) * s.spin.rows_per_channel * s.products,
        "exchange and correlation": copy + s.threads * (2 * s.values + s.field) + 4 * s.vector,
        "the same for vector moments": copy + s.threads * VECTOR_XC_BATCH * s.has_vector_moments,
        "forces and stress": s.solvers * forms + s.threads * _projectors_at_once(s) * s.projector_row,
        "Lanczos": 3 * USUAL_MODES * s.response_share * s.vector,
        # A spectrum and its product with W, and the source and the result of one pass of the FFT.
        "isolation": 4 * s.isolation,
        "exact exchange": copy + _pairs(s) if s.q_points else 0,
    }


def _response(s: Sizes) -> float:
    # Its grid and filters, the modes, and in real space the states, the polarisability and the kernel.
    own = 8 * s.field + 2 * USUAL_MODES * s.vector + 2 * s.spin.densities * s.values
    # In single precision: the densities of the levels, and each species' shells and each atom's phases.
    levels = s.blocks * s.spin.rows_per_channel * min(s.spin.components * most_levels(s.compact_orbitals), s.bands)
    atoms = sum(3 * atoms + SHELL_MULTIPOLES for atoms, _ in s.projectors) if s.shell_orbitals or s.multipoles else 0
    orbitals = s.spin.components * s.shell_orbitals
    amplitudes = 24 * s.blocks * orbitals * (orbitals + s.bands)
    return s.response_share * (own + (levels + atoms) * s.field / 2) + amplitudes


def _batch(s: Sizes) -> float:
    """Bytes of a batch of orbitals on the grid of the pair densities."""
    return 64 * s.pair_points


def _pairs(s: Sizes) -> float:
    """One pass over the pairs. The last is in double precision."""
    whole = s.double_row * s.group
    sources = min(16 * s.pair_points * s.filled_bands * s.mesh_points / s.group, max(SOURCE_BYTES, _batch(s)))
    returned = min(sources, 8 * s.pair_points * s.filled_bands * s.solvers)  # to the sources at a target's own k-point
    # Every rank has all occupied orbitals. Its targets are whole, with two sums each.
    rows = s.spin.channels * s.kpoints * s.filled_bands * whole / 2 + 3 * s.orbitals * s.group
    spectra = s.threads * 8 * 64 * s.pair_waves
    return sources + returned + rows + spectra + 8 * s.q_points * s.pair_waves + min(_pair_tables(s), TABLE_BYTES)


def _pair_tables(s: Sizes) -> float:
    """For each q: the waves and the interaction on them, and PAW's forms with their gradients, and its phases."""
    of_atoms = 32 * sum(rows for _, rows in s.multipoles) + 16 * sum(atoms for atoms, _ in s.projectors)
    return s.q_points * s.pair_waves * (14 + of_atoms * bool(s.multipoles))


def _lent(s: Sizes, scheme: Scheme) -> float:
    """The search space with H on it, the residuals, and a spare set. The functional borrows from the first solver."""
    space, residuals, spare = (rows * s.row for rows in (2 * _search_space(s), s.bands, 1.5 * s.bands))
    spare += s.bands * s.row * bool(s.multipoles)  # the projectors' part of the residuals
    gradients = (3.2 if s.compiled else 4) * s.spin.densities * s.values
    if s.kinds > 1:  # five components, of which the kernels keep only the sticks that a finer grid has in the sphere
        gradients = (
            (5 * min(1.25 * (s.field / s.values) ** (2 / 3), 0.8) if s.compiled else 4) * s.spin.densities * s.values
        )
    changes = 0 if scheme.is_quasi_newton else gradients
    return s.solvers * (space + residuals + spare) + max(gradients - space, 0) + max(changes - residuals, 0)


def _transposition(s: Sizes) -> float:
    """A batch of whole bands, the potential on them, and the messages in and out."""
    batch = min(max(TRANSPOSED_BYTES, LEAST_BATCH * s.row * s.group), s.bands * s.row)
    return 4 * batch if s.group > 1 else 0


def _of_threads(s: Sizes) -> float:
    # Planes are half of the grid, lines a quarter, and three boxes an eighth each. Small grids go in batches.
    kernel = 9 / 8 * max(s.most_parts * s.products, 2 * BATCH_BYTES)
    if s.compiled:  # sticks and a plane; for projectors on the coarse grid, a batch of values with its sticks
        kernel = s.products * (0.5 + 3.2 * (_projectors(s) - s.augmented_projectors > MANY_PROJECTORS))
    # Projectors are built anew for the copy in double precision, a group at a time.
    groups = sum(-(-atoms * rows // ROWS_AT_ONCE) for atoms, rows in s.projectors) * s.blocks
    projectors = min(s.threads, groups) * _projectors_at_once(s) * 2 * s.projector_row if s.single else 0
    conjugates = s.solvers * s.bands * s.double_row if s.most_parts == 2 else 0
    # Corrections and H on them, in single precision. Any thread may come to lead one of several blocks.
    narrowed = (s.threads if s.blocks > 1 else 1) * s.bands * s.row if s.mixed and not s.single else 0
    return s.threads * kernel + projectors + conjugates + narrowed


def _secants(s: Sizes, scheme: Scheme, steps: int) -> float:
    # Three vectors, each whole in single precision, with its resolved part in double; and the levels' part of one.
    secant = (1.5 + 3.5 * s.response_share) * s.vector
    most = min(HISTORY, max(HISTORY_BYTES // secant, LEAST_HISTORY))
    return secant * min(steps, scheme.history if scheme.is_quasi_newton and scheme.history is not None else most)


def _warm_start(s: Sizes) -> float:
    sets = ORBITALS_KEPT if ORBITALS_KEPT * s.orbitals < ORBITAL_BYTES else 2
    return sets * s.orbitals + 3 * POTENTIALS_KEPT * s.vector


def _search_space(s: Sizes) -> int:
    return SPACE_PER_BAND * s.bands + SPARE_SPACE


def _projectors(s: Sizes) -> int:
    return sum(atoms * rows for atoms, rows in s.projectors)


def _projectors_at_once(s: Sizes) -> int:
    return min(max(atoms * rows for atoms, rows in s.projectors), ROWS_AT_ONCE)


def _kept_multipoles(s: Sizes) -> float:
    """Bytes of the augmentation functions on the grid, which are kept for a species that has few."""
    return sum(rows for _, rows in s.multipoles if rows <= KEPT_FUNCTIONS) * s.field / 2


def _form_factors(s: Sizes) -> float:
    """Bytes of the projectors of one atom of each species, without their phases."""
    return _all_projectors(s) / s.mean_parts * sum(rows for _, rows in s.projectors) / max(_projectors(s), 1)


def _all_projectors(s: Sizes) -> float:
    """Bytes. Corrections to orbitals in double precision still use projectors in single."""
    return (
        -(-s.blocks // s.spin.channels)
        * _projectors(s)
        * s.mean_row
        / s.spin.components
        * (1.5 if s.mixed and not s.single else 1)
    )
