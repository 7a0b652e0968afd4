"""r2SCAN beside PBE: the cost of a step, lattice constants with both kinds of data set, and the error of the grid.

    python benchmarks/meta_gga.py cost [--only NAME ...] [--ecut EV]
    python benchmarks/meta_gga.py lattice [--only NAME ...]
    python benchmarks/meta_gga.py grid [--only NAME ...]

Each takes a few minutes. Times are processor seconds on one thread, of the second of two equal runs, so that they
leave out reading files and compiling kernels.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc111, molecule

from ase_adaptive import AdaptiveDFT

TABLES, FUNCTIONALS = ("gpaw", "pseudodojo"), ("PBE", "r2SCAN")
# The structure, a lattice constant near that of both functionals, and the k-points along each axis.
CRYSTALS = {"Si": ("diamond", 5.45, 8), "MgO": ("rocksalt", 4.22, 6), "Al": ("fcc", 4.01, 20), "Cu": ("fcc", 3.6, 16)}
# eV. A table's cutoffs are made for differences of energies, and these converge the stress too.
LATTICE_CUTOFFS = {"gpaw": 800.0, "pseudodojo": 1300.0}


def displaced(atoms: Atoms) -> Atoms:
    atoms.rattle(0.04, seed=2)
    return atoms


def systems() -> Iterator[tuple[str, Atoms, int | tuple[int, int, int]]]:
    iron = bulk("Fe")
    iron.set_initial_magnetic_moments([2.5])
    yield "Si8", displaced(bulk("Si", cubic=True)), 3
    yield "Si64", displaced(bulk("Si", cubic=True) * 2), 1
    yield "MgO", displaced(bulk("MgO", "rocksalt", 4.2)), 4
    yield "Fe", iron, 10
    yield "Al(111)", fcc111("Al", (1, 1, 6), vacuum=6), (8, 8, 1)
    yield "H2O", displaced(molecule("H2O", vacuum=3.5)), 1


def calculated(atoms: Atoms, mesh: int | tuple[int, int, int], **keywords: Any) -> Atoms:
    atoms, size = atoms.copy(), (mesh,) * 3 if isinstance(mesh, int) else mesh
    atoms.calc = AdaptiveDFT(txt=None, threads=1, kpts={"size": size, "gamma": True}, **keywords)
    atoms.get_potential_energy()
    return atoms


def cost(name: str, atoms: Atoms, mesh: int | tuple[int, int, int], table: str, ecut: float | None) -> str:
    steps, seconds = [], []
    for xc in FUNCTIONALS:
        for _ in range(2):
            began = time.process_time()
            count = len(calculated(atoms, mesh, xc=xc, pseudopotentials=table, ecut=ecut).calc.scf_history)
        steps.append(count)
        seconds.append((time.process_time() - began) / count)
    return f"| {name} | {table} | {steps[0]} | {steps[1]} | {seconds[0]:.2f} | {seconds[1] / seconds[0]:.1f} |"


def lattice_constant(name: str, table: str, xc: str) -> float:
    """Where the pressure vanishes, from a parabola through three lattice constants."""
    structure, guess, mesh = CRYSTALS[name]
    constants, pressures = guess * np.array([0.99, 1, 1.01]), []
    keywords = {"xc": xc, "pseudopotentials": table, "ecut": LATTICE_CUTOFFS[table], "ecut_smoothing": 20}
    calc = AdaptiveDFT(txt=None, threads=1, kpts={"size": (mesh,) * 3, "gamma": True}, **keywords)
    for constant in constants:
        pressures.append(calc.get_stress(bulk(name, structure, constant))[:3].mean())
    return float(np.polyval(np.polyfit(pressures, constants, 2), 0))


def grid_errors(atoms: Atoms, table: str) -> list[float]:
    """Of the largest force at Γ, in meV/Å, against a grid with three times PBE's points along each axis."""
    keywords = {"pseudopotentials": table, "convergence": {"forces": 3e-4}}
    plain = calculated(atoms, 1, **keywords).calc.resolved_parameters
    grids = [{"ecut_xc": 36 * plain["ecut"]}, {"gpts": plain["gpts"]}, {}, {"ecut_xc": 16 * plain["ecut"]}]
    finest, *others = (calculated(atoms, 1, xc="r2SCAN", **keywords, **grid).get_forces() for grid in grids)
    return [1e3 * abs(forces - finest).max() for forces in others]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["cost", "lattice", "grid"])
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--ecut", type=float, help="for cost, in eV, in place of the data sets' own")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.what == "lattice":
        print("| Å | PBE, PAW | PBE, PseudoDojo | r2SCAN, PAW | r2SCAN, PseudoDojo |\n" + "|---" * 5 + "|")
        for name in args.only or CRYSTALS:
            cells = (f"{lattice_constant(name, table, xc):.3f}" for xc in FUNCTIONALS for table in TABLES)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
        return
    names = args.only or (["MgO", "H2O"] if args.what == "grid" else None)
    chosen = [(*system, table) for system in systems() if not names or system[0] in names for table in TABLES]
    if args.what == "cost":
        print("| System | Data sets | PBE's steps | r2SCAN's | Seconds for PBE's step | r2SCAN's over that |")
        print("|---" * 6 + "|")
        for name, atoms, mesh, table in chosen:
            print(cost(name, atoms, mesh, table, args.ecut), flush=True)
    else:
        print("| System | Data sets | PBE's grid | Default | `ecut_xc` of 16 × `ecut` |\n" + "|---" * 5 + "|")
        for name, atoms, _, table in chosen:
            print(f"| {name} | {table} | {' | '.join(f'{x:.1f}' for x in grid_errors(atoms, table))} |", flush=True)


if __name__ == "__main__":
    main()
