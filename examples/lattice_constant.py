"""The lattice constant of magnesium oxide, from an equation of state and from a relaxation of the cell.

The stress is the slope of the energy with a fixed set of plane waves, but a growing cell gains plane waves. The
difference, Pulay stress, makes a relaxed cell too small. A protocol's `ecut_taper` removes it: see docs/drivers.md.
"""

from ase.build import bulk
from ase.eos import calculate_eos
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import GPa

from ase_adaptive import AdaptiveDFT

for keywords in {}, {"ecut_taper": 0, "ecut_smoothing": 20}, {"ecut_taper": 0}:
    atoms = bulk("MgO", "rocksalt", a=4.26)
    atoms.calc = AdaptiveDFT(protocol="fast", kpts=(5, 5, 5), txt=None, **keywords)
    volume, _, modulus = calculate_eos(atoms, npoints=5, eps=0.06).fit()
    BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=0.005)

    print(keywords or "The protocol alone")
    print(f"  equation of state: {(4 * volume) ** (1 / 3):.3f} Å, {modulus / GPa:.0f} GPa")
    print(f"  relaxation:        {(4 * atoms.get_volume()) ** (1 / 3):.3f} Å")
