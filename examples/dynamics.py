"""A few steps of aluminium at constant temperature, then at constant energy, then at constant pressure.

The cell, the cutoff and the mesh are far too small for real work.
"""

import numpy as np
from ase.build import bulk
from ase.io import Trajectory
from ase.md import Langevin, VelocityVerlet
from ase.md.nose_hoover_chain import IsotropicMTKNPT
from ase.units import fs, kB

from ase_adaptive import AdaptiveDFT

atoms, temperature, random = bulk("Al", cubic=True), 600, np.random.default_rng(0)
atoms.calc = AdaptiveDFT(protocol="fast", ecut=210, kpts=(2, 2, 2), smearing=("fermi-dirac", 0.1), txt="dynamics.txt")
atoms.set_momenta(random.normal(size=(len(atoms), 3)) * np.sqrt(atoms.get_masses() * kB * temperature)[:, None])

ensembles = {
    "NVT": lambda: Langevin(atoms, 2 * fs, temperature_K=temperature, friction=0.01 / fs, fixcm=False, rng=random),
    "NVE": lambda: VelocityVerlet(atoms, 2 * fs),
    "NPT": lambda: IsotropicMTKNPT(atoms, 2 * fs, temperature, pressure_au=0.0, tdamp=100 * fs, pdamp=500 * fs),
}
with Trajectory("dynamics.traj", "w", atoms) as trajectory:
    for name, make in ensembles.items():
        print(f"{name}  free + kinetic/eV    T/K  volume/Å³  diagonalisations")
        for _ in make().irun(4):
            # With smearing it is the free energy that NVE conserves, and not the energy that ASE's MD log shows.
            total = atoms.get_potential_energy(force_consistent=True) + atoms.get_kinetic_energy()
            print(
                f"{total:22.5f}{atoms.get_temperature():7.0f}{atoms.get_volume():11.3f}{len(atoms.calc.scf_history):18}"
            )
            trajectory.write()
