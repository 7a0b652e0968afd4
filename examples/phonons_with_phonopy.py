"""The phonons of silicon at Γ and X. Needs the package phonopy."""

from ase import Atoms
from ase.build import bulk
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from ase_adaptive import AdaptiveDFT

atoms = bulk("Si", a=5.47)
unit = PhonopyAtoms(atoms.get_chemical_symbols(), cell=atoms.cell, scaled_positions=atoms.get_scaled_positions())
phonons = Phonopy(unit, [[-1, 1, 1], [1, -1, 1], [1, 1, -1]], primitive_matrix="P")  # the cubic cell, which holds X
phonons.generate_displacements(distance=0.02)

# The protocol's mesh follows the supercell. Its bound on the forces is too loose for so small a displacement.
calc = AdaptiveDFT(protocol="fast", convergence={"forces": 1e-4}, txt="phonopy.log")
phonons.forces = [
    Atoms(cell.symbols, cell.positions, cell=cell.cell, pbc=True, calculator=calc).get_forces()
    for cell in phonons.supercells_with_displacements
]
phonons.produce_force_constants()
phonons.run_qpoints([(0, 0, 0), (0.5, 0, 0.5)])
for name, frequencies in zip("ΓX", phonons.qpoints.frequencies, strict=True):
    print(f"{name}, in THz: {frequencies.round(2)}")
