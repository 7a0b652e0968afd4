"""The cubic crystals of Bosoni et al., Nat. Rev. Phys. 6, 45 (2024), and their equilibrium volumes here.

Their fits are read from a table with the columns element, structure, and ae_v0 and ae_b0 for all-electron results, in
Å³ per atom and GPa. The columns gpaw_v0, jth_v0, sssp_precision_v0 and dojo05_v0 are for each table in its home code.
"""

import csv
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Rydberg

from ase_adaptive import AdaptiveDFT

Fit = dict[str, str]

SMEARING = ("fermi-dirac", 0.0045 * Rydberg)
OXIDES = {"XO": ("{}O", "rocksalt"), "XO2": ("{}O2", "fluorite"), "X2O": ("O{}2", "fluorite")}
# From the largest down, since its FFT grid then serves them all.
VOLUMES = np.array([1.03, 1.0, 0.97])


def read_fits(path: Path) -> dict[str, Fit]:
    """By names such as Al-fcc and Mg-XO."""
    lines = (line for line in path.read_text().splitlines() if not line.startswith("#"))
    return {f"{row['element']}-{row['structure']}": row for row in csv.DictReader(lines)}


def crystal(fit: Fit, volume_per_atom: float) -> Atoms:
    formula, lattice = OXIDES.get(fit["structure"], ("{}", fit["structure"]))
    atoms = bulk(formula.format(fit["element"]), lattice, a=4.0)
    atoms.set_initial_magnetic_moments(None)
    atoms.set_cell(atoms.cell * np.cbrt(volume_per_atom * len(atoms) / atoms.get_volume()), scale_atoms=True)
    return atoms


def free_energy(fit: Fit, volume_per_atom: float, calc: AdaptiveDFT) -> float:
    """For each atom."""
    atoms = crystal(fit, volume_per_atom)
    atoms.calc = calc
    return atoms.get_potential_energy(force_consistent=True) / len(atoms)


def equilibrium_volume(fit: Fit, guess: float, calc: AdaptiveDFT) -> float:
    """From a parabola in V^(−2/3) through three volumes."""
    energies = [free_energy(fit, volume, calc) for volume in guess * VOLUMES]
    curvature, slope, _ = np.polyfit(VOLUMES ** (-2 / 3), energies, 2)
    return float(guess * (-slope / (2 * curvature)) ** -1.5)
