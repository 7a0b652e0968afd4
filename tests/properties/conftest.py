"""Tiny calculations that many tests read. No test may change them."""

import warnings

import pytest
from ase import Atoms
from ase.build import bulk, fcc100

from ase_adaptive import AdaptiveDFT


def solve(atoms, **keywords):
    atoms.calc = AdaptiveDFT(**{"ecut": 120, "txt": None, "threads": 1} | keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the low cutoff
        atoms.get_potential_energy()
    return atoms.calc


@pytest.fixture(name="solve", scope="session")
def solve_fixture():
    return solve


@pytest.fixture(scope="session")
def silicon():
    return solve(bulk("Si"), kpts={"size": (3, 3, 3), "gamma": True}, convergence={"energy": 1e-10})


@pytest.fixture(scope="session")
def aluminium():
    return solve(bulk("Al"), kpts=(4, 4, 4), smearing=("fermi-dirac", 0.2), convergence={"energy": 1e-10})


@pytest.fixture(scope="session")
def triplet():
    """Si2, with its moment held."""
    atoms = Atoms("Si2", [(0, 0, 0), (0, 0, 2.2)], magmoms=[1, 1])
    atoms.center(vacuum=3.5)
    return solve(atoms, fixmagmom=True, smearing=None)


@pytest.fixture(scope="session")
def polar_slab():
    atoms = fcc100("Al", (1, 1, 2))
    atoms += Atoms("Cl", [atoms.positions[-1] + (0, 0, 2.1)])
    atoms.center(vacuum=6.5, axis=2)
    return solve(atoms, ecut=150, kpts=(3, 3, 1), smearing=("gaussian", 0.3))
