"""What a finite displacement costs, and how exact its forces are.

python benchmarks/displacements.py [SYSTEM ...] [--pseudopotentials gpaw] [--check]

Each system runs ASE's Vibrations, except for the supercell, which gets phonopy's displaced copies and never the
undisplaced one. With --check, every fifth displacement is compared with a fresh, tight calculation.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.vibrations import Vibrations

from ase_adaptive import AdaptiveDFT

SYSTEMS = "H/Pt", "H2O", "CO", "AlN"
CUTOFFS = {"pseudodojo": 550, "gpaw": 350}
TIGHT = {"energy": 1e-11, "forces": 1e-5}


def structure(name: str) -> tuple[Atoms, dict[str, Any]]:
    if name == "H/Pt":
        slab = fcc111("Pt", (1, 1, 3), a=3.97)
        add_adsorbate(slab, "H", 0.9, "fcc")
        slab.center(vacuum=5, axis=2)
        return slab, {"kpts": {"size": (4, 4, 1), "gamma": True}}
    if name == "AlN":
        return bulk("AlN", "wurtzite", a=3.13, c=5.02, u=0.38).repeat((2, 2, 1)), {"kpts": (1, 1, 1)}
    return molecule(name, vacuum=3.2), {}


def geometries(name: str, atoms: Atoms) -> Iterator[Atoms]:
    if name != "AlN":
        vibrations = Vibrations(atoms, indices=[3] if name == "H/Pt" else None)
        yield from (copy for _, copy in vibrations.iterdisplace())
        return
    for atom in 0, 1:
        for sign in 1, -1:
            copy = atoms.copy()
            copy.positions[atom] += sign * 0.01 * np.array([1, 2, 2]) / 3
            yield copy


def measure(name: str, pseudopotentials: str, check: bool) -> None:
    atoms, keywords = structure(name)
    keywords |= {"pseudopotentials": pseudopotentials, "ecut": CUTOFFS[pseudopotentials], "txt": None}
    calculator, counts, applications, errors = AdaptiveDFT(convergence={"forces": 1e-4}, **keywords), [], [], []
    for number, geometry in enumerate(geometries(name, atoms)):
        forces = calculator.get_forces(geometry)
        counts.append(len(calculator.scf_history))
        applications.append(sum(record.hamiltonian_applications for record in calculator.scf_history))
        if check and number % 5 == 3:
            fresh = AdaptiveDFT(convergence=TIGHT, gpts=calculator.resolved_parameters["gpts"], **keywords)
            errors.append(abs(fresh.get_forces(geometry) - forces).max())
    print(
        f"{name}: {counts[0]} diagonalisations, then {np.mean(counts[1:]):.2f} ({' '.join(map(str, counts[1:]))}) "
        f"with {np.mean(applications[1:]):.0f} applications of H"
        + (f"; forces within {max(errors):.0e} eV/Å" if errors else ""),
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="*", default=SYSTEMS, help=f"of {SYSTEMS}, or any molecule that ASE knows")
    parser.add_argument("--pseudopotentials", choices=CUTOFFS, default="pseudodojo")
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the cutoffs are low, to be quick
    for system in args.systems:
        measure(system, args.pseudopotentials, args.check)
