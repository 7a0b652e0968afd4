"""The gap and the 3d occupations of antiferromagnetic NiO, without and with U."""

import numpy as np
from ase import Atoms
from ase.dft.bandgap import bandgap

from ase_adaptive import AdaptiveDFT

along_111 = np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1])
atoms = Atoms("Ni2O2", scaled_positions=along_111, cell=4.17 * (np.eye(3) + 1) / 2, pbc=True, magmoms=[2, -2, 0, 0])
atoms.calc = AdaptiveDFT(protocol="fast", kpts=(3, 3, 3), txt="hubbard_u.log")

for u in (0.0, 6.0):
    atoms.calc.set(hubbard={"Ni": u})
    moment = atoms.get_magnetic_moments()[0]
    print(f"U = {u} eV: gap {bandgap(atoms.calc)[0]:.2f} eV, moment {moment:.2f} μB")

up, down = np.linalg.eigvalsh(atoms.calc.get_hubbard_occupations()[0, "3d"])
print(f"3d occupations of the first Ni: {up.round(2)} up, {down.round(2)} down")
