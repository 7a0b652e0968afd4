"""The work functions of an Al(100) slab that is clean below and covered with phosphorus above."""

import matplotlib.pyplot as plt
import numpy as np
from ase.build import add_adsorbate, fcc100

from ase_adaptive import AdaptiveDFT

slab = fcc100("Al", (1, 1, 4))  # its third axis is open, which turns on the dipole correction
add_adsorbate(slab, "P", 1.3, "hollow")
slab.center(vacuum=7, axis=2)
slab.calc = AdaptiveDFT(protocol="fast", txt="work_function.log")
slab.get_potential_energy()

profile = slab.calc.get_electrostatic_potential().mean(axis=(0, 1)) - slab.calc.get_fermi_level()
plt.plot(np.linspace(0, slab.cell[2, 2], len(profile), endpoint=False), profile)
plt.xlabel("$z$ (Å)")
plt.ylabel("electrostatic potential $- E_F$ (eV)")
plt.savefig("work_function.png")
clean, covered = slab.calc.get_work_functions()
print(f"Work function: {clean:.2f} eV clean, {covered:.2f} eV covered. The plot is in work_function.png.")
