"""The density of states of AlP by element and angular momentum, and its Löwdin charges."""

import matplotlib.pyplot as plt
from ase.build import bulk

from ase_adaptive import AdaptiveDFT

atoms = bulk("AlP", "zincblende", a=5.51)
atoms.calc = AdaptiveDFT(protocol="fast", txt="projected_dos.log")
atoms.get_potential_energy()

finer = atoms.calc.fixed_density(kpts={"size": (14, 14, 14), "gamma": True}, nbands=10)
dos = finer.get_projected_dos(width=0.25, window=(-14, 5))
plt.fill_between(dos.energies, dos.get_dos(), color="0.85", label="total")
for symbol in ("Al", "P"):
    for l in "sp":
        plt.plot(dos.energies, dos.get_dos(symbol, l), label=f"{symbol} {l}")
plt.xlabel("$E - E_F$ (eV)")
plt.ylabel("states / (eV cell)")
plt.legend()
plt.savefig("projected_dos.png")
print(f"Löwdin charges: {atoms.calc.get_lowdin_charges().round(2)}. The plot is in projected_dos.png.")
