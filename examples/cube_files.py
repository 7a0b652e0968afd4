"""The density, the spin density and a singly occupied orbital of triplet Si2, as cube files."""

from ase.build import molecule
from ase.units import Bohr

from ase_adaptive import AdaptiveDFT

atoms = molecule("Si2", vacuum=4)
atoms.set_initial_magnetic_moments([1, 1])
# A lower cutoff than the protocol's keeps this quick.
atoms.calc = calc = AdaptiveDFT(protocol="fast", ecut=210, smearing=None, txt="cube_files.log")
atoms.get_potential_energy()

# Viewers expect atomic units.
atoms.write("density.cube", data=calc.get_pseudo_density() * Bohr**3)
atoms.write("spin.cube", data=calc.get_spin_density() * Bohr**3)
atoms.write("orbital.cube", data=calc.get_pseudo_wave_function(band=4, spin=0) * Bohr**1.5)
print(f"The spin density holds {calc.get_spin_density().mean() * atoms.get_volume():.3f} electrons.")
