"""Relax a displaced silicon crystal with three optimisers, one atom held in place.

The cutoff and the mesh are lowered to keep this quick.
"""

from ase.build import bulk
from ase.constraints import FixAtoms
from ase.io import read
from ase.optimize import BFGS, FIRE, LBFGS

from ase_adaptive import AdaptiveDFT

for optimiser in BFGS, LBFGS, FIRE:
    atoms = bulk("Si")
    atoms.positions[1] += 0.04
    atoms.set_constraint(FixAtoms([0]))
    atoms.calc = AdaptiveDFT(protocol="fast", ecut=250, kpts={"size": (2, 2, 2), "gamma": True}, txt="relaxation.txt")
    optimiser(atoms, trajectory="relaxation.traj", logfile=None).run(fmax=0.02)

    path = read("relaxation.traj", ":")
    gain = path[0].get_potential_energy() - path[-1].get_potential_energy()
    print(f"{optimiser.__name__}: {len(path)} geometries, {gain:.4f} eV gained, bond {atoms.get_distance(0, 1):.4f} Å")
