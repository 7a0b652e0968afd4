"""The steps of the default SCF on PrNiO3 in Pnma: 20 atoms, with open 4f and 3d shells, and no U.

    python benchmarks/nickelate.py

The structure is near the measured one. Steps are counted as in hard_set.py.
"""

from ase import Atoms
from ase.spacegroup import crystal
from hard_set import ours

MOMENTS = {"Pr": 2, "Ni": 1, "O": 0}


def nickelate() -> Atoms:
    sites = [(0.0289, 0.25, 0.9945), (0, 0, 0.5), (0.4942, 0.25, 0.0684), (0.282, 0.0373, 0.718)]
    atoms = crystal(["Pr", "Ni", "O", "O"], sites, spacegroup=62, cellpar=[5.380, 7.626, 5.419, 90, 90, 90])
    atoms.set_initial_magnetic_moments([MOMENTS[symbol] for symbol in atoms.symbols])
    return atoms


def main() -> None:
    run = ours(nickelate(), {"pseudopotentials": "gpaw", "ecut": 450, "kpts": (2, 1, 2)})
    print("| Count | Free energy/eV | Moment | Seconds |\n" + "|---" * 4 + "|")
    print(f"| {run['count'] or 'fails'} | {run['free_energy']:.4f} | {run['moment']:.2f} | {run['seconds']:.0f} |")


if __name__ == "__main__":
    main()
