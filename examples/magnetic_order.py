"""The magnetic order of chromium. The cubic cell has two atoms, and so can hold the antiferromagnet."""

from ase.build import bulk

from ase_adaptive import AdaptiveDFT, search_magnetic_states

atoms = bulk("Cr", cubic=True)
states = search_magnetic_states(atoms, protocol="fast", txt="magnetic_order.txt")

for state in states:
    energy = state.get_potential_energy(force_consistent=True)
    print(f"{state.info['magnetic_order']:18}{energy:12.4f} eV, moments {state.get_magnetic_moments().round(2)}")

# To go on from the lowest, give it a calculator. Its initial moments lead back to it.
lowest = states[0]
lowest.calc = AdaptiveDFT.repeating(lowest, txt="magnetic_order.txt")
lowest.get_potential_energy()
print(f"Löwdin moments: {lowest.calc.get_lowdin_populations().moments.round(2)}")
