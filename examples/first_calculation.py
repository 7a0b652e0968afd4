"""Energy, forces and stress of silicon with every keyword at its default, kept in a database and a restart file."""

import ase.db
from ase.build import bulk
from ase.units import GPa

from ase_adaptive import AdaptiveDFT

atoms = bulk("Si")
atoms.calc = AdaptiveDFT()
print(f"Energy: {atoms.get_potential_energy():.4f} eV")
print(f"Largest force: {abs(atoms.get_forces()).max():.4f} eV/Å")
print(f"Pressure: {-atoms.get_stress()[:3].mean() / GPa:.2f} GPa")

# A row holds the results, the keywords, and what was chosen for the keywords that were left out.
database = ase.db.connect("silicon.db")
chosen = database.get(database.write(atoms)).calculator_parameters["resolved"]
print(f"Cutoff: {chosen['ecut']:.0f} eV; mesh: {chosen['kpts']['size']}")

# A restart file answers with no SCF.
atoms.calc.write("silicon.npz")
later = AdaptiveDFT(restart="silicon.npz").get_atoms()
print(f"From the file: {later.get_potential_energy():.4f} eV")
