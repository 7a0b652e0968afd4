"""The formation energy of MgO from the metal and O₂. One protocol makes the three energies comparable."""

from ase import Atoms
from ase.build import bulk
from ase.db import connect

from ase_adaptive import run_batch

oxygen = Atoms("O2", [(0, 0, 0), (0, 0, 1.23)])  # the protocol starts it as a triplet
oxygen.center(vacuum=4)
run_batch([bulk("MgO", "rocksalt", a=4.25), bulk("Mg"), oxygen], "formation.db", "relax-cell", protocol="fast")

energy = {row.formula: row.energy for row in connect("formation.db").select(status="ok")}
print(f"Formation energy: {energy['MgO'] - energy['Mg2'] / 2 - energy['O2'] / 2:.2f} eV")
