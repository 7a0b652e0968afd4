"""The triplet ground state of Si₂. Like O₂ it is a magnetic molecule, but it needs a far lower cutoff.

Spin is on as soon as an atom has an initial moment. For iron, cobalt or nickel do the same, with
pseudopotentials="pseudodojo": their entries in the embedded table need a very high cutoff.
"""

from ase import Atoms

from ase_adaptive import AdaptiveDFT

atoms = Atoms("Si2", [(0, 0, 0), (0, 0, 2.28)])
atoms.center(vacuum=4.0)
atoms.calc = AdaptiveDFT(ecut=250, smearing=("gaussian", 0.02), txt="magnet.txt")

atoms.set_initial_magnetic_moments([0.5, 0.5])
print(f"Energy: {atoms.get_potential_energy():.3f} eV")
print(f"Total moment: {atoms.get_magnetic_moment():.2f}; on the atoms: {atoms.get_magnetic_moments().round(2)}")
for spin, name in enumerate(["up", "down"]):
    filled = atoms.calc.get_occupation_numbers(spin=spin) > 0.5
    print(f"Occupied levels, spin {name}: {atoms.calc.get_eigenvalues(spin=spin)[filled].round(2)} eV")
