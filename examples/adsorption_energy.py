"""CO on top of an atom of Al(111), with one cutoff for the three energies. Downloads three PseudoDojo files.

The slab is thin and rigid and the mesh coarse, to keep this short. Converge them before you quote the number.
"""

from ase.build import add_adsorbate, fcc111, molecule
from ase.constraints import FixAtoms
from ase.optimize import BFGS

from ase_adaptive import AdaptiveDFT, recommended_ecut

# Left to itself, the clean slab would take aluminium's lower cutoff.
common = {"pseudopotentials": "pseudodojo", "ecut": recommended_ecut("AlCO", "pseudodojo"), "txt": "adsorption.log"}

gas = molecule("CO", vacuum=4)
both = fcc111("Al", (2, 2, 2))
add_adsorbate(both, gas, 2.1, "ontop", mol_index=1)
both.center(vacuum=4.5, axis=2)
slab = both[:-2]
both.set_constraint(FixAtoms(range(len(slab))))

gas.calc = AdaptiveDFT(**common)
slab.calc = AdaptiveDFT(kpts=(3, 3, 1), **common)
both.calc = AdaptiveDFT(kpts=(3, 3, 1), **common)
for atoms in (gas, both):
    BFGS(atoms).run(fmax=0.05)

energy = both.get_potential_energy() - slab.get_potential_energy() - gas.get_potential_energy()
print(f"Adsorption energy: {energy:.2f} eV, at a cutoff of {common['ecut']:.0f} eV")
