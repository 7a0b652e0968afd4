"""The moment of iron. The protocol gives initial moments to atoms that have none, and yours would win over those."""

from ase import Atoms

from ase_adaptive import AdaptiveDFT

atoms = Atoms("Fe", cell=[(-1.42, 1.42, 1.42), (1.42, -1.42, 1.42), (1.42, 1.42, -1.42)], pbc=True)
# A coarse mesh keeps this quick. Leave kpts out for real work.
atoms.calc = AdaptiveDFT(protocol="fast", kpts=(5, 5, 5), txt="magnet.txt")
magnetic = atoms.get_potential_energy()
print(f"Total moment: {atoms.get_magnetic_moment():.2f}")

atoms.calc.set(spinpol=False)
print(f"Without spin the energy is {atoms.get_potential_energy() - magnetic:.2f} eV higher")
