"""Si₂ with its moment free, and held at zero. Like O₂ it is a magnetic molecule, but it needs a far lower cutoff.

Spin is on as soon as an atom has an initial moment. For iron, cobalt or nickel do the same, with
pseudopotentials="pseudodojo": their entries in the embedded table need a very high cutoff.
"""

from ase import Atoms

from ase_adaptive import AdaptiveDFT

atoms = Atoms("Si2", [(0, 0, 0), (0, 0, 2.28)])
atoms.center(vacuum=4.0)
atoms.calc = AdaptiveDFT(ecut=250, smearing=("gaussian", 0.02), txt="magnet.txt")

for name, initial, fixed in ("Free", [1, 1], False), ("Held at zero", [1, -1], 0):
    atoms.set_initial_magnetic_moments(initial)
    atoms.calc.set(fixmagmom=fixed)
    energy, moments = atoms.get_potential_energy(), atoms.get_magnetic_moments()
    print(f"{name}: {energy:.3f} eV, moments {moments.round(2)}, total {atoms.get_magnetic_moment():.2f}")
