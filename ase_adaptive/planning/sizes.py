"""The sizes of a calculation's arrays, worked out without making any."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from ase.units import Bohr, Hartree

from ase_adaptive.basis.grid import fast_size, smallest_shape
from ase_adaptive.basis.groups import block_owners, largest_group
from ase_adaptive.basis.spin import Spin
from ase_adaptive.basis.tuning import WORTH_COMPILING
from ase_adaptive.electrons.solver import SINGLE_PRECISION_LIMIT
from ase_adaptive.exchange.pair_basis import pair_shape
from ase_adaptive.jit import can_compile
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.numerics.pauli import VECTOR_ROWS
from ase_adaptive.parameters import Settings
from ase_adaptive.planning.choices import Choices
from ase_adaptive.planning.crystal import Crystal
from ase_adaptive.pseudo.base import Pseudopotential, RadialFunction
from ase_adaptive.scf.problem import EIGENSOLVER_SHARE
from ase_adaptive.scf.response.atom_shells import is_compact, responding_shells, response_radius
from ase_adaptive.scf.stopping import forces_per_root_energy
from ase_adaptive.terms.isolation import COARSE_SPACING, STENCIL
from ase_adaptive.xc import get_functional


@dataclass(frozen=True)
class Sizes:
    """For one rank."""

    # Counts.
    threads: int
    spin: Spin
    kinds: int  # of fields for each spin: the density, and for a meta-GGA τ
    kpoints: int  # irreducible, of all ranks
    blocks: int
    group: int  # the ranks that divide the plane waves of each of them
    bands: int
    filled_bands: float
    plane_waves: float
    projectors: tuple[tuple[int, int], ...]  # for each species: its atoms, and the rows of each
    augmented_projectors: int  # the rows of all ultrasoft and PAW atoms
    multipoles: tuple[tuple[int, int], ...]  # for each such species: the radial functions of Q, and those times each M
    shell_orbitals: int  # of the valence shells of all atoms, if any is compact
    compact_orbitals: int
    mesh_points: int  # of the whole mesh
    q_points: int  # of exact exchange, or zero
    pair_points: int  # of the grid of its pair densities
    pair_waves: float
    # Bytes of one array in double precision.
    field: float  # the Fourier coefficients of a density or a potential, for one spin
    values: float  # the same on the grid
    products: float  # a real function on the grid on which orbitals meet the potential
    isolation: float  # the padded grid of an isolated molecule's electrostatics, or zero
    # Ratios.
    response_share: float  # of a field, the part that the model of the response resolves
    mean_parts: float  # real numbers in a coefficient of an orbital, from 1 to 2
    most_parts: int
    symmetric: bool
    compiled: bool  # whether the job is large enough for compiled kernels
    mixed: bool  # whether single precision may be used
    single: bool  # whether it lasts to the end of the SCF

    @property
    def has_vector_moments(self) -> bool:
        return self.spin.densities == VECTOR_ROWS

    @property
    def vector(self) -> float:
        """Bytes of the fields of one mixed vector."""
        return self.kinds * self.spin.densities * self.field

    @property
    def row(self) -> float:
        """This rank's bytes of an orbital at the costliest k-point."""
        return self.double_row / (2 if self.single else 1)

    @property
    def double_row(self) -> float:
        return 8 * self.most_parts * self.spin.components * self.plane_waves / self.group

    @property
    def projector_row(self) -> float:
        return self.row / self.spin.components

    @property
    def mean_row(self) -> float:
        return self.row * self.mean_parts / self.most_parts

    @property
    def orbitals(self) -> float:
        """Bytes of one set."""
        return self.blocks * self.bands * self.mean_row

    @property
    def solvers(self) -> int:
        """How many blocks are worked on at once."""
        return min(self.threads, self.blocks) if self.group == 1 else 1


def rank_groups(choices: Choices, crystal: Crystal, ranks: int) -> Counter[range]:
    """Each group of ranks, and how many blocks it has."""
    largest = largest_group(crystal.structure.volume, choices.ecut)
    return Counter(block_owners(_is_real(crystal).tolist(), choices.spin.channels, ranks, largest).values())


def sizes_of(choices: Choices, crystal: Crystal, settings: Settings, threads: int, ranks: int) -> Sizes:
    structure, points, exchange = crystal.structure, crystal.kpoints.points, choices.exchange
    orbital_radius = math.sqrt(2 * choices.ecut)
    field_radius = math.sqrt(2 * choices.ecut_density)
    augmented = [
        (pseudo.augmentation, len(atoms)) for pseudo, atoms in structure.species.items() if pseudo.augmentation
    ]
    grid_points = math.prod(choices.shape)
    field = 8 * min(_waves_within(field_radius, structure.volume), math.pi / 6 * grid_points)
    real, blocks, group = _is_real(crystal), math.ceil(len(points) * choices.spin.channels / ranks), 1
    if ranks > len(points) * choices.spin.channels:
        groups = rank_groups(choices, crystal, ranks)
        blocks, group = max(groups.values()), min(map(len, groups))
    padded = 2 * (np.ceil(np.linalg.norm(structure.cell, axis=1) / COARSE_SPACING) + STENCIL)
    shells = [shell for pseudo in structure.pseudos for shell in responding_shells(pseudo)]
    compact = _rows(shell.radial for shell in shells if is_compact(shell))
    resolved = response_radius(structure.species, choices.filling.smearing, len(crystal.kpoints.all_points))
    return Sizes(
        threads=threads,
        spin=choices.spin,
        kinds=1 + get_functional(settings.xc).uses_tau,
        kpoints=len(points),
        blocks=blocks,
        group=group,
        bands=choices.bands,
        filled_bands=min(
            choices.spin.components * (choices.filling.electrons / 2 + (2 if choices.filling.smearing else 0)),
            choices.bands,
        ),
        plane_waves=_waves_within(orbital_radius, structure.volume),
        projectors=tuple((len(atoms), _projector_rows(pseudo)) for pseudo, atoms in structure.species.items()),
        augmented_projectors=sum(atoms * _rows(augmentation.projectors) for augmentation, atoms in augmented),
        multipoles=tuple((len(augmentation.radials), _rows(augmentation.radials)) for augmentation, _ in augmented),
        shell_orbitals=_rows(shell.radial for shell in shells) if compact else 0,
        compact_orbitals=compact,
        mesh_points=len(crystal.kpoints.all_points),
        q_points=min(math.prod(exchange.mesh), len(crystal.kpoints.all_points)) if exchange else 0,
        pair_points=math.prod(map(fast_size, pair_shape(structure.cell, choices.ecut, exchange.ecut)))
        if exchange
        else 0,
        pair_waves=_waves_within(math.sqrt(2 * exchange.ecut), structure.volume) if exchange else 0,
        field=field,
        values=8 * grid_points,
        products=8 * min(math.prod(smallest_shape(structure.cell, 2 * orbital_radius)), grid_points),
        isolation=8 * float(padded.prod()) if choices.electrostatics == "isolated" else 0,
        response_share=min(8 * _waves_within(resolved, structure.volume) / field, 1),
        mean_parts=float(2 - real.mean()),
        most_parts=1 if real.all() else 2,
        compiled=len(points) * choices.spin.channels * choices.spin.components * choices.bands * grid_points
        >= WORTH_COMPILING
        and can_compile(),
        symmetric=len(crystal.symmetry) > 1,
        mixed=settings.precision == "mixed",
        single=settings.precision == "mixed" and _last_residual(choices, crystal, settings) >= SINGLE_PRECISION_LIMIT,
    )


def _projector_rows(pseudo: Pseudopotential) -> int:
    if pseudo.augmentation:
        return _rows(pseudo.augmentation.projectors)
    return sum(_rows(channel.projectors) for channel in pseudo.channels)


def _rows(radials: Iterable[RadialFunction]) -> int:
    return sum(2 * radial.l + 1 for radial in radials)


def _is_real(crystal: Crystal) -> Array:
    """Whether the orbitals are, at each k-point."""
    doubled = 2 * crystal.kpoints.points
    if crystal.symmetry.spin is not None:
        return np.zeros(len(doubled), bool)
    return (crystal.symmetry.inversion_centre is not None) | (abs(doubled - np.rint(doubled)).max(axis=1) < 1e-10)


def _waves_within(radius: float, volume: float) -> float:
    return volume * radius**3 / (6 * math.pi**2)


def _last_residual(choices: Choices, crystal: Crystal, settings: Settings) -> float:
    """What the eigensolver is asked for at the end. A tight bound, or many electrons, makes it small."""
    wanted, structure = settings.convergence, crystal.structure
    by_forces = (wanted.forces * Bohr / Hartree / forces_per_root_energy(structure.species)[1]) ** 2
    goal = min(by_forces, wanted.energy * len(structure) / Hartree)
    return math.sqrt(EIGENSOLVER_SHARE * goal / choices.filling.electrons)
