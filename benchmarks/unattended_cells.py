"""Seeded cells of 2 to 8 atoms, as a training set for an interatomic potential would hold them.

A cell depends only on the seed and its own number. Four in five are crystals: a prototype with elements drawn from all
of "gpaw", scaled until the covalent radii touch, and then strained and rattled. The rest are slabs and clusters.
"""

from typing import Any

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bcc100, bulk, fcc100, fcc111
from ase.data import atomic_numbers, chemical_symbols, covalent_radii, vdw_radii
from ase.neighborlist import neighbor_list
from numpy.random import Generator

from ase_adaptive.planning.vacuum import outer_gaps
from ase_adaptive.pseudo.tables import find_entry

# GPAW's default cutoff in eV, and the largest step of the mesh in 1/Å.
ECUT, SPACING = 340.0, 0.9
# Standard deviations, of each component of the strain and of a position in Å. Each cell has a random share of them.
STRAIN, RATTLE = 0.04, 0.12
# Å on each side. Vacuum is costly, so clusters get a tight periodic box.
CLUSTER_VACUUM = 3.0

ELEMENTS = [symbol for symbol in chemical_symbols[1:] if find_entry("gpaw", symbol, "PBE")]
NOBLE_GASES = ["He", "Ne", "Ar", "Kr", "Xe", "Rn"]
ANIONS = ["H", "C", "N", "O", "O", "O", "F", "P", "S", "Cl", "As", "Se", "Br", "Te", "I"]
CATIONS = [symbol for symbol in ELEMENTS if symbol not in ANIONS + NOBLE_GASES]
MOMENTS_3D = {"V": 2, "Cr": 3, "Mn": 4, "Fe": 3, "Co": 2, "Ni": 1}
MOMENTS = MOMENTS_3D | {"Ce": 1, "Pr": 2, "Nd": 3, "Pm": 4, "Sm": 6, "Eu": 7, "Gd": 7, "Tb": 6, "Dy": 5, "Ho": 4}
MOMENTS |= {"Er": 3, "Tm": 1}
SMEARINGS = [("gaussian", 0.1), ("gaussian", 0.01), ("fermi-dirac", 0.01), ("cold", 0.2), ("mp", 0.2, 1)]
SMEARING_SHARES = [0.65, 0.1, 0.1, 0.075, 0.075]


def _prototypes() -> dict[str, Atoms]:
    """Li, Be and B stand for cations, O for an anion, and H and He for any element."""

    def crystal(symbols: str, cell: Any, *places: Any) -> Atoms:
        return Atoms(symbols, scaled_positions=places, cell=cell, pbc=True)

    cube, fcc, faces = np.eye(3), 1 - np.eye(3), (1 - np.eye(3)) / 2
    hexagonal, diagonal = np.array([(1, 0, 0), (-0.5, 0.75**0.5, 0), (0, 0, 1.6)]), np.ones(3)
    hcp = (1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75)
    u = 0.305
    oxygen = (u, u, 0), (-u, -u, 0), (0.5 + u, 0.5 - u, 0.5), (0.5 - u, 0.5 + u, 0.5)
    return {
        "bcc": crystal("Li2", cube, 0 * diagonal, diagonal / 2),
        "hcp": crystal("H2", hexagonal, *hcp),
        "CsCl": crystal("LiH", cube, 0 * diagonal, diagonal / 2),
        "CuAu": crystal("LiBe", (1, 1, 1.38), 0 * diagonal, diagonal / 2),
        "rock salt": crystal("LiO", fcc, 0 * diagonal, diagonal / 2),
        "zinc blende": crystal("HO", fcc, 0 * diagonal, diagonal / 4),
        "fluorite": crystal("LiO2", fcc, *np.outer([0, 0.25, 0.75], diagonal)),
        "half Heusler": crystal("LiBeH", fcc, *np.outer([0.25, 0.5, 0], diagonal)),
        "Heusler": crystal("Li2BeB", fcc, *np.outer([0.25, 0.75, 0.5, 0], diagonal)),
        "Cu3Au": crystal("Li3H", cube, *faces, 0 * diagonal),
        "NiAs": crystal("Li2O2", hexagonal, (0, 0, 0), (0, 0, 0.5), *hcp),
        "perovskite": crystal("LiBeO3", cube, 0 * diagonal, diagonal / 2, *faces),
        "rutile": crystal("Li2O4", (1, 1, 0.644), 0 * diagonal, diagonal / 2, *oxygen),
        "alloy": Atoms("Li3Be2B2He", (bulk("Al") * 2).positions, cell=(bulk("Al") * 2).cell, pbc=True),
    }


PROTOTYPES = _prototypes()


def make_cell(seed: int, number: int) -> tuple[list[str], Atoms, dict[str, Any]]:
    """Its traits, of which the first is its kind; its atoms; and its keywords."""
    rng = np.random.default_rng([seed, number])
    kind = str(rng.choice(["crystal", "slab", "cluster"], p=[0.8, 0.13, 0.07]))
    atoms = {"crystal": _crystal, "slab": _slab, "cluster": _cluster}[kind](rng)
    atoms.set_array("tags", None)
    traits = [kind, _set_moments(atoms, rng)]
    mesh = np.ceil(2 * np.pi * atoms.cell.reciprocal().lengths() / SPACING).astype(int)
    smearing = SMEARINGS[rng.choice(len(SMEARINGS), p=SMEARING_SHARES)]
    keywords = {
        "pseudopotentials": "gpaw",
        "ecut": ECUT,
        "kpts": {"size": np.where(atoms.pbc, mesh, 1).tolist(), "gamma": True},
        "smearing": smearing,
    }
    atoms.pbc |= kind == "cluster"
    if smearing[1] < 0.05:
        traits.append("narrow smearing")
    correlated, is_ionic = sorted(MOMENTS.keys() & set(atoms.symbols)), bool(set(ANIONS) & set(atoms.symbols))
    if correlated and rng.random() < (0.5 if is_ionic else 0.1):
        traits.append("U")
        keywords["hubbard"] = {symbol: round(rng.uniform(3, 6), 1) for symbol in correlated}
    return traits, atoms, keywords


def _cation(rng: Generator) -> str:
    """The magnetic 3d metals are commoner in real work than in the periodic table."""
    return str(rng.choice(list(MOMENTS_3D) if rng.random() < 0.2 else CATIONS))


def _radii(atoms: Atoms) -> np.ndarray:
    """A noble gas forms no bonds, and an element packed with only itself keeps further apart than in a molecule."""
    radii = covalent_radii[atoms.numbers]
    for gas in NOBLE_GASES:
        radii[atoms.symbols == gas] = np.nan_to_num(vdw_radii[atomic_numbers[gas]], nan=2.2) * 0.85
    return radii if len(set(atoms.numbers)) > 1 else np.maximum(radii, 1.0)


def _touching(atoms: Atoms) -> Atoms:
    """Scaled until the tightest pair is as far apart as the sum of its radii."""
    i, j, distances = neighbor_list("ijd", atoms, 1.01 * atoms.cell.lengths()[atoms.pbc].min())
    radii = _radii(atoms)
    atoms.set_cell(atoms.cell * ((radii[i] + radii[j]) / distances).max(), scale_atoms=True)
    return atoms


def _disturbed(atoms: Atoms, rng: Generator) -> Atoms:
    """One in ten keeps its symmetry, and with it its degenerate levels."""
    share = 0.0 if rng.random() < 0.1 else rng.uniform(0.1, 1)
    strain = rng.normal(0, share * STRAIN, (3, 3)) * np.outer(atoms.pbc, atoms.pbc)
    atoms.set_cell(atoms.cell @ (rng.uniform(0.98, 1.08) * np.eye(3) + (strain + strain.T) / 2), scale_atoms=True)
    atoms.positions += rng.normal(0, share * RATTLE, (len(atoms), 3))
    return atoms


def _crystal(rng: Generator) -> Atoms:
    atoms = PROTOTYPES[rng.choice(list(PROTOTYPES))].copy()
    drawn = {name: _cation(rng) for name in ("Li", "Be", "B")}
    drawn |= {"O": rng.choice(ANIONS), "H": rng.choice(ELEMENTS), "He": rng.choice(ELEMENTS)}
    atoms.symbols = [drawn[symbol] for symbol in atoms.symbols]
    return _disturbed(_touching(atoms), rng)


def _slab(rng: Generator) -> Atoms:
    """Two to four layers. Half have another metal on top, and half an adsorbate."""
    build = (fcc111, fcc100, bcc100)[rng.integers(3)]
    atoms = build(_cation(rng), (1, 1, int(rng.integers(2, 5))), a=1.0, vacuum=1.0)
    if rng.random() < 0.5:
        atoms.symbols[-1] = _cation(rng)
    atoms = _touching(atoms)
    if rng.random() < 0.5:
        add_adsorbate(atoms, str(rng.choice(ANIONS)), 1.0, atoms.positions[-1, :2])
        atoms.positions[-1, 2] = atoms.positions[-2, 2] + _radii(atoms)[-2:].sum()
    atoms.info.clear()
    _disturbed(atoms, rng)
    atoms.center(vacuum=outer_gaps(atoms)[1][2] / 2 + 0.1, axis=2)  # just enough for the dipole correction
    return atoms


def _cluster(rng: Generator) -> Atoms:
    """Two to four atoms of up to two elements. Each touches the one before, and overlaps no other."""
    atoms = Atoms(rng.choice([_cation(rng), rng.choice(ELEMENTS)], rng.choice([2, 2, 3, 4])).tolist())
    radii, positions = _radii(atoms), atoms.positions
    for new in range(1, len(atoms)):
        bonds = (radii[:new] + radii[new]) * rng.uniform(0.9, 1.15)
        while True:
            direction = rng.normal(size=3)
            positions[new] = positions[new - 1] + bonds[-1] * direction / np.linalg.norm(direction)
            if (np.linalg.norm(positions[:new] - positions[new], axis=1) > 0.99 * bonds).all():
                break
    # Along its own axes it needs the smallest box.
    atoms.positions = positions @ np.linalg.svd(positions - positions.mean(axis=0))[2].T
    atoms.center(vacuum=CLUSTER_VACUUM)
    return atoms


def _set_moments(atoms: Atoms, rng: Generator) -> str:
    """Magnets and clusters have spin, and so has one in ten of the others. Returns the trait."""
    usual = np.array([MOMENTS.get(symbol, 0.0) for symbol in atoms.symbols])
    if not usual.any() and atoms.pbc.any() and rng.random() > 0.1:
        return "no spin"
    if usual.any() and rng.random() < 0.65:
        atoms.set_initial_magnetic_moments(usual)
        return "usual moments"
    guesses = np.full(len(atoms), 0.6), np.where(usual, 5.0, 0.6), rng.uniform(-1, 1, len(atoms)) * np.maximum(usual, 1)
    atoms.set_initial_magnetic_moments(guesses[rng.integers(3)].round(2))
    return "poor moments"
