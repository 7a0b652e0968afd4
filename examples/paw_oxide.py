"""Relax the oxygen atoms of rutile TiO₂ with the fast protocol, whose PAW data sets need no download."""

from ase.optimize import BFGS
from ase.spacegroup import crystal

from ase_adaptive import AdaptiveDFT

atoms = crystal(["Ti", "O"], [(0, 0, 0), (0.3, 0.3, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959, 90, 90, 90])
# A coarse mesh keeps this quick. Leave kpts out for real work.
atoms.calc = AdaptiveDFT(protocol="fast", kpts=(2, 2, 4), txt="paw_oxide.log")
BFGS(atoms).run(fmax=0.02)

bonds = atoms.get_distances(0, range(2, 6), mic=True)
print(f"u = {atoms.get_scaled_positions()[2, 0]:.4f}; Ti-O bonds of {bonds.min():.3f} and {bonds.max():.3f} Å")
