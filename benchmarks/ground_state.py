"""What ground_state=True finds and costs, against the default and against runs with a displaced atom.

    python benchmarks/ground_state.py [--table pseudodojo] [--ecut 900] [--mesh 2] [--only NAME ...]

The oxides are ferromagnetic rock salt in the primitive cell, with U = 5 eV. The mesh is Γ-centred. The defaults are
cheap settings that show the effect, and are far from converged.
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk

from ase_adaptive import AdaptiveDFT
from ase_adaptive.warnings import SaddleWarning

# The lattice constant in Å and the initial moment.
OXIDES = {"CoO": (4.26, 3), "TiO": (4.18, 2), "VO": (4.07, 3), "FeO": (4.33, 4), "NiO": (4.17, 2)}
# Å, of the O atom.
DISPLACEMENTS = 0.001 * np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1], [0.8, 0.5, 0.3]])


class Run(NamedTuple):
    energy: float
    steps: int
    seconds: float
    warns: bool


def run(atoms: Atoms, **keywords: Any) -> Run:
    atoms.calc, began = AdaptiveDFT(txt=None, threads=1, **keywords), time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        energy = atoms.get_potential_energy(force_consistent=True)
    warns = any(warning.category is SaddleWarning for warning in caught)
    return Run(energy, len(atoms.calc.scf_history), time.process_time() - began, warns)


def row(name: str, **keywords: Any) -> str:
    a, moment = OXIDES[name]
    atoms = bulk(name, "rocksalt", a=a)
    atoms.set_initial_magnetic_moments([moment, 0])
    keywords["hubbard"] = {atoms.symbols[0]: 5}
    displaced = []
    for displacement in DISPLACEMENTS:  # first, so that the runs that are timed find all files read
        moved = atoms.copy()
        moved.positions[1] += displacement
        displaced.append(run(moved, **keywords).energy)
    default, searched = run(atoms, **keywords), run(atoms, ground_state=True, **keywords)
    return (
        f"| {name} | {'yes' if default.warns else 'no'} | {min(displaced) - default.energy:z.3f} "
        f"| {searched.energy - default.energy:z.3f} | {default.steps} | {searched.steps} "
        f"| {searched.seconds / default.seconds:.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--table", default="pseudodojo")
    parser.add_argument("--ecut", type=float, default=900)
    parser.add_argument("--mesh", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=OXIDES, default=OXIDES)
    arguments = parser.parse_args()
    kpts = {"size": (arguments.mesh,) * 3, "gamma": True}
    print("| Oxide | Default warns | Displaced/eV | Search/eV | Steps, default | Steps, search | Time ratio |")
    for name in arguments.only:
        print(row(name, pseudopotentials=arguments.table, ecut=arguments.ecut, kpts=kpts), flush=True)


if __name__ == "__main__":
    main()
