"""Seeded random crystals of every crystal system. ASE_ADAPTIVE_RANDOM_CRYSTALS=300 draws that many.

Each is calculated as drawn, and again without symmetry after all the changes that must not matter.
"""

import os
from typing import Any

import numpy as np
import pytest
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.spacegroup import Spacegroup, crystal
from scipy.spatial.transform import Rotation

from tests.comparisons import assert_same, attached, calculate, result_of, rotated

pytestmark = pytest.mark.slow
COUNT = int(os.environ.get("ASE_ADAPTIVE_RANDOM_CRYSTALS", 14))
SPACE_GROUPS = {
    "triclinic": (1, 2),
    "monoclinic": (3, 15),
    "orthorhombic": (16, 74),
    "tetragonal": (75, 142),
    "trigonal": (143, 167),
    "hexagonal": (168, 194),
    "cubic": (195, 230),
}
# Soft, and with few electrons.
SOURCES = {"H": "GTH-PADE-q1", "Na": "GTH-PADE-q1", "Mg": "GTH-PADE-q2", "Al": "GTH-PADE-q3", "Si": "GTH-PADE-q4"}
SMEARINGS = [("gaussian", 0.5), ("fermi-dirac", 0.3), ("marzari-vanderbilt", 0.8), ("methfessel-paxton", 0.8, 1)]
MOST_ATOMS = 4


def random_cell(generator: np.random.Generator, system: str) -> list[float]:
    a, b, c = generator.uniform(4, 6, 3)
    alpha, beta, gamma = generator.uniform(75, 105, 3)
    return {
        "triclinic": [a, b, c, alpha, beta, gamma],
        "monoclinic": [a, b, c, 90, beta, 90],
        "orthorhombic": [a, b, c, 90, 90, 90],
        "tetragonal": [a, a, c, 90, 90, 90],
        "cubic": [a, a, a, 90, 90, 90],
    }.get(system, [a, a, c, 90, 90, 120])


def random_site(generator: np.random.Generator) -> list[float]:
    """Mostly special coordinates, since general ones have many images."""
    x, y, z = generator.random(3)
    if generator.random() < 0.2:
        return [1 / 3, 2 / 3, generator.choice([0, 0.25, z])]
    return [generator.choice([0, 0, 0.25, 0.5, x, free]) for free in (x, y, z)]


def random_crystal(generator: np.random.Generator, system: str) -> Atoms:
    while True:
        group = Spacegroup(int(generator.integers(*SPACE_GROUPS[system], endpoint=True)))
        sites = [random_site(generator) for _ in range(generator.integers(1, 3))]
        orbits = [
            np.unique(((group.get_op()[0] @ site + group.get_op()[1]) + 1e-9).round(6) % 1, axis=0) for site in sites
        ]
        if sum(map(len, orbits)) > MOST_ATOMS * len(group.subtrans):
            continue
        symbols = generator.choice(list(SOURCES), len(sites)).tolist()
        cell = cellpar_to_cell(random_cell(generator, system))
        atoms = crystal(symbols, sites, spacegroup=group, cell=cell, primitive_cell=True, onduplicates="keep")
        volume = len(atoms) * generator.uniform(14, 20) + 10
        atoms.set_cell(atoms.cell * (volume / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
        if 1 < len(atoms) <= MOST_ATOMS and np.sort(atoms.get_all_distances(mic=True))[:, 1].min() > 1.7:
            return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True)


def random_case(seed: int) -> tuple[Atoms, dict[str, Any]]:
    generator = np.random.default_rng(seed)
    atoms = random_crystal(generator, list(SPACE_GROUPS)[seed % 7])
    size = np.broadcast_to(generator.integers(1, 3, generator.choice([1, 3])), 3).tolist()
    keywords = {
        "xc": str(generator.choice(["LDA", "PBE"])),
        "pseudopotentials": SOURCES,
        "ecut": generator.uniform(65, 85),
        "kpts": {
            "size": generator.permutation([3, 1, 1]).tolist() if seed % 5 == 4 else size,
            "gamma": seed % 3 > 0 or None,
        },
        "smearing": SMEARINGS[generator.integers(len(SMEARINGS))],
        "charge": generator.choice([0, 0, 0.3]),
    }
    if generator.random() < 0.4:
        atoms.set_initial_magnetic_moments(generator.choice([0.5, 0.5, -0.3], len(atoms)))
        keywords["fixmagmom"] = bool(generator.random() < 0.7)
    if generator.random() < 0.3:
        keywords["hubbard"] = {"Al": {"3p": 1.0}, "Si": {"3p": 1.0}}
    return atoms, keywords


@pytest.mark.filterwarnings("ignore:The calculation uses PBE")
@pytest.mark.parametrize("seed", range(COUNT))
def test_symmetry_rotation_translation_order_and_precision_change_nothing(seed: int) -> None:
    atoms, keywords = random_case(seed)
    atoms = attached(atoms, **keywords)
    expected, shape = result_of(atoms), atoms.calc.get_number_of_grid_points()

    generator = np.random.default_rng([seed, 1])
    rotation = generator.choice([1, -1]) * Rotation.from_rotvec(generator.uniform(-2, 2, 3)).as_matrix()
    order = generator.permutation(len(atoms))
    other = rotated(atoms[order], rotation)
    other.positions += generator.integers(-30, 30, 3) / shape @ other.cell
    found = calculate(other, symmetry=False, precision="double", threads=1 + seed % 2, maxiter=200, **keywords)
    if found.free_energy < expected.free_energy - 1e-6:
        # The symmetric state is unstable, and the free run has left it. It must be self-consistent all the same.
        atoms.calc.set(symmetry=False, convergence=None)
        assert atoms.get_potential_energy(True) / len(atoms) == pytest.approx(expected.free_energy, abs=1e-6)
        assert atoms.calc.scf_history[0].residual < 2e-3
        found = calculate(other, precision="double", **keywords)
    assert_same(found, expected.of_atoms(order).rotated(rotation))
