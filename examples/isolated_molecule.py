"""The dipole and the vertical ionisation energy of SiS, free of periodic images."""

import numpy as np
from ase import Atoms
from ase.units import Debye

from ase_adaptive import AdaptiveDFT

atoms = Atoms("SiS", [(0, 0, 0), (0, 0, 1.93)])  # no axis is periodic, so the electrostatics is that of one molecule
atoms.center(vacuum=4)
atoms.calc = AdaptiveDFT(protocol="fast", smearing=None, txt="isolated_molecule.log")
neutral = atoms.get_potential_energy()
print(f"Dipole: {np.linalg.norm(atoms.get_dipole_moment()) / Debye:.2f} D")

atoms.calc.set(charge=1, fixmagmom=1)
print(f"Ionisation energy: {atoms.get_potential_energy() - neutral:.2f} eV")
