"""The lattice constant of silicon, from an equation of state and from a relaxation of the cell.

The stress is the slope of the energy with a fixed set of plane waves, but a growing cell gains plane waves. The
difference, Pulay stress, makes a relaxed cell too small. `ecut_smoothing` removes it: see docs/drivers.md.
"""

from ase.build import bulk
from ase.eos import calculate_eos
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import GPa

from ase_adaptive import AdaptiveDFT

for smoothing in 0, 20:
    atoms = bulk("Si", a=5.47)
    atoms.calc = AdaptiveDFT(ecut=300, ecut_smoothing=smoothing, kpts={"size": (6, 6, 6), "gamma": True}, txt=None)
    volume, _, modulus = calculate_eos(atoms, npoints=7, eps=0.06).fit()

    atoms.set_cell(atoms.cell * 1.05, scale_atoms=True)
    BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=0.002)

    print(f"ecut_smoothing={smoothing}")
    print(f"  equation of state: {(4 * volume) ** (1 / 3):.4f} Å, {modulus / GPa:.0f} GPa")
    print(f"  relaxation:        {(4 * atoms.get_volume()) ** (1 / 3):.4f} Å")
