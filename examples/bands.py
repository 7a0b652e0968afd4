"""The band structure and the gap of silicon."""

from ase.build import bulk
from ase.dft.bandgap import bandgap

from ase_adaptive import AdaptiveDFT

atoms = bulk("Si")
# Silicon alone is soft enough for a lower cutoff than the protocol's.
atoms.calc = AdaptiveDFT(protocol="fast", ecut=250, txt="bands.log")
atoms.get_potential_energy()

along_path = atoms.calc.fixed_density(kpts=atoms.cell.bandpath("LGXWKG", npoints=60), nbands=12)
along_path.band_structure().subtract_reference().plot(emin=-13, emax=6, filename="bands.png")
print(f"Gap: {bandgap(along_path)[0]:.2f} eV. The plot is in bands.png.")
