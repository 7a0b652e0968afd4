"""The cohesive energy of solid argon, most of which is dispersion. Needs the dftd3 and dftd4 packages."""

from ase import Atoms
from ase.build import bulk

from ase_adaptive import AdaptiveDFT

crystal, atom = bulk("Ar", "fcc", a=5.3), Atoms("Ar", cell=[9, 9, 9])
crystal.calc = AdaptiveDFT(protocol="fast", txt="dispersion.log")
atom.calc = AdaptiveDFT(protocol="fast", txt="dispersion.log")  # one atom alone has no dispersion energy

for dispersion in (None, "d3bj", "d4"):
    crystal.calc.set(dispersion=dispersion)
    print(f"dispersion={dispersion}: {1000 * (atom.get_potential_energy() - crystal.get_potential_energy()):.0f} meV")
