"""A monolayer of hydrogen on Cu(111), from H₂, with the zero-point energies.

The slab is thin and rigid, to keep this short. Converge it and the mesh before you quote the number: a 5×5 mesh even
gives the wrong sign.
"""

from tempfile import TemporaryDirectory

from ase.build import add_adsorbate, fcc111, molecule
from ase.constraints import FixAtoms
from ase.optimize import BFGS
from ase.vibrations import Vibrations

from ase_adaptive import AdaptiveDFT

gas, both = molecule("H2", vacuum=3.5), fcc111("Cu", (1, 1, 2))
add_adsorbate(both, "H", 0.9, "fcc")
both.center(vacuum=4.5, axis=2)
slab = both[:-1]
both.set_constraint(FixAtoms(range(len(slab))))

gas.calc = AdaptiveDFT(protocol="fast", txt="adsorption.log")
for atoms in slab, both:
    atoms.calc = AdaptiveDFT(protocol="fast", kpts=(9, 9, 1), txt="adsorption.log")


def relaxed_with_zero_point(atoms, modes):
    """The energy, and that of the highest modes of the free atoms: the others of a molecule are no vibrations."""
    BFGS(atoms).run(fmax=0.02)
    energy = atoms.get_potential_energy()
    atoms.calc.set(convergence={"forces": 1e-3})  # forces are differenced over 0.02 Å
    with TemporaryDirectory() as folder:
        vibrations = Vibrations(atoms, name=folder)
        vibrations.run()
        return energy, vibrations.get_energies()[-modes:].real.sum() / 2


(adsorbed, its_zero_point), (free, free_zero_point) = relaxed_with_zero_point(both, 3), relaxed_with_zero_point(gas, 1)
energy = adsorbed - slab.get_potential_energy() - free / 2
corrected = energy + its_zero_point - free_zero_point / 2
print(f"Adsorption energy: {energy:.2f} eV, and {corrected:.2f} eV with the zero-point energies")
