"""Small systems of the kinds that fail in unattended work. Cutoffs and meshes are cheap, not converged."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bcc100, bulk, fcc100, fcc111, molecule

System = tuple[str, Atoms, dict[str, Any]]


def hard_systems() -> Iterator[System]:
    def system(
        name: str, atoms: Atoms, moments: Any, ecut: float, mesh: tuple[int, int, int] = (1, 1, 1), width: float = 0.1
    ) -> System:
        atoms.pbc = True  # the same electrostatics in both codes
        atoms.set_initial_magnetic_moments(np.zeros(len(atoms)) + moments)
        return name, atoms, {"ecut": ecut, "kpts": {"size": mesh, "gamma": True}, "smearing": ("gaussian", width)}

    def boxed(atoms: Atoms) -> Atoms:
        """A box without equal sides, so that no symmetry keeps an open shell's levels together."""
        atoms.cell = np.ptp(atoms.positions, axis=0) + np.array([6.2, 6.5, 6.8])
        atoms.center()
        return atoms

    def dimer(formula: str, distance: float) -> Atoms:
        return boxed(Atoms(formula, [(0, 0, 0), (0, 0, distance)]))

    def antiferromagnet(metal: str, a: float) -> Atoms:
        places = np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1])
        return Atoms(f"{metal}2O2", scaled_positions=places, cell=a * (np.eye(3) + 1) / 2)

    yield system("Fe(100) slab", bcc100("Fe", (1, 1, 4), vacuum=5), 2.5, 750, (4, 4, 1))
    yield system("Ni(111) slab", fcc111("Ni", (1, 1, 3), vacuum=5), 0.6, 750, (6, 6, 1))
    yield system("Cr(100) slab", bcc100("Cr", (1, 1, 5), vacuum=5), [2, -1, 1, -1, 2], 750, (4, 4, 1))
    oxidised = fcc100("Co", (1, 1, 2), a=3.54, vacuum=5.5)
    add_adsorbate(oxidised, "O", 0.9, "hollow")
    yield system("O on Co(100)", oxidised, [1.7, 1.7, 0], 750, (4, 4, 1))
    yield system("Fe2", dimer("Fe2", 2.0), 3, 700, width=0.05)
    yield system("Ni3", boxed(Atoms("Ni3", [(0, 0, 0), (2.2, 0, 0), (1.1, 1.95, 0)])), 1, 700, width=0.05)
    yield system("Cr2, antiparallel", dimer("Cr2", 2.0), [4, -4], 700, width=0.05)
    yield system("NiO", antiferromagnet("Ni", 4.17), [2, -2, 0, 0], 800, (3, 3, 3))
    yield system("FeO", antiferromagnet("Fe", 4.33), [4, -4, 0, 0], 800, (3, 3, 3), 0.05)
    yield system("CoO", antiferromagnet("Co", 4.26), [3, -3, 0, 0], 800, (3, 3, 3), 0.05)
    yield system("Fe, moment too small", bulk("Fe"), 0.1, 900, (8, 8, 8))
    yield system("Pd, moment too large", bulk("Pd"), 4, 800, (8, 8, 8))
    yield system("fcc Fe, mixed moments", bulk("Fe", "fcc", 3.58, cubic=True), [4, -1, 2, 0.5], 750, (3, 3, 3))
    yield system("OH", boxed(molecule("OH")), [1, 0], 700, width=0.01)
    yield system("NO", boxed(molecule("NO")), [0.6, 0.4], 700, width=0.01)
    yield system("Fe atom", boxed(Atoms("Fe")), 4, 750, width=0.01)
    yield system("Ni atom", boxed(Atoms("Ni")), 2, 750, width=0.01)
    for symbol, moment in ("B", 1), ("C", 2), ("O", 2), ("Cl", 1), ("Ti", 2), ("Co", 3):
        yield system(f"{symbol} atom", boxed(Atoms(symbol)), moment, 750, width=0.01)
    for formula in "CH", "SH", "ClO", "CH3O":
        radical = molecule(formula)
        yield system(formula, boxed(radical), radical.get_initial_magnetic_moments(), 700, width=0.01)
    yield system("N2 at 2.2 Å", dimer("N2", 2.2), [1, -1], 700, width=0.02)
    yield system("LiF at 4.5 Å", dimer("LiF", 4.5), 0, 700, width=0.02)
    a = 4.21 / np.sqrt(2)
    places = [(0, 0, 0), (a / 2, a / 2, 0), (a / 2, a / 2, 2.1), (0, 0, 2.1), (0, 0, 4.2)]
    supported = Atoms("MgOMgOFe", places, cell=(a, a, 14))
    yield system("Fe on MgO", supported, [0, 0, 0, 0, 3], 750, (4, 4, 1))
    sodium = bulk("Na", cubic=True) * (1, 1, 8)
    sodium.rattle(0.05, seed=1)
    yield system("Na, 34 Å long", sodium, 0, 450, (2, 2, 1))
    junction = bulk("Si", cubic=True) * (1, 1, 3)
    junction.symbols[[1, 13]] = "AlP"
    yield system("Si p-n junction", junction, 0, 250, (2, 2, 1), 0.03)
    yield system("Ni, 10 meV smearing", bulk("Ni"), 0.6, 900, (8, 8, 8), 0.01)
    name, atoms, parameters = system("Fe, Methfessel-Paxton 2", bulk("Fe"), 2.2, 900, (8, 8, 8))
    yield name, atoms, parameters | {"smearing": ("methfessel-paxton", 0.1, 2)}
    yield system("Al slab, 5 meV smearing", fcc111("Al", (1, 1, 7), vacuum=7), 0, 300, (6, 6, 1), 0.005)
    name, atoms, parameters = system("CeN", bulk("CeN", "rocksalt", 5.02), [1, 0], 1300, (3, 3, 3), 0.05)
    yield name, atoms, parameters | {"pseudopotentials": {"Ce": "GTH-PBE-q12", "N": "GTH-PBE-q5"}}
    name, atoms, parameters = system("GdN", bulk("GdN", "rocksalt", 4.99), [7, 0], 2000, (2, 2, 2), 0.05)
    yield name, atoms, parameters | {"pseudopotentials": {"Gd": "GTH-PBE-q18", "N": "GTH-PBE-q5"}}
