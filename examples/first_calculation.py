"""Energy, forces and stress of magnesium oxide, kept in a database and a restart file."""

import ase.db
from ase.build import bulk
from ase.units import GPa

from ase_adaptive import AdaptiveDFT

atoms = bulk("MgO", "rocksalt", a=4.21)
atoms.calc = AdaptiveDFT(protocol="fast")
print(f"Energy: {atoms.get_potential_energy():.4f} eV")
print(f"Largest force: {abs(atoms.get_forces()).max():.4f} eV/Å")
print(f"Pressure: {-atoms.get_stress()[:3].mean() / GPa:.2f} GPa")

# A row holds the results, the keywords, and what the protocol chose.
database = ase.db.connect("magnesia.db")
chosen = database.get(database.write(atoms)).calculator_parameters["resolved"]
print(f"Cutoff: {chosen['ecut']:.0f} eV; mesh: {chosen['kpts']['size']}")

# A restart file answers with no SCF.
atoms.calc.write("magnesia.npz")
later = AdaptiveDFT(restart="magnesia.npz").get_atoms()
print(f"From the file: {later.get_potential_energy():.4f} eV")
