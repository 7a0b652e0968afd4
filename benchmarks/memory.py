"""The true peak of memory against the estimate, each job in a fresh process.

    python benchmarks/memory.py FOLDER [NAME ...] [--geometries 5] [--threads 2]

FOLDER holds PseudoDojo's PBE files, named like Si.upf. The peak is getrusage's ru_maxrss, so this needs Linux or macOS.
Each job asks for forces and stress. The first geometry is held to the estimate for warm_start=False, and the last to
the default one. The exit code is 1 if a peak is not within BOUNDS of its estimate.
"""

import argparse
import json
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.constraints import FixSymmetry

from ase_adaptive import AdaptiveDFT

BOUNDS = 0.7, 1.15
# Å, for each coordinate: about a step of molecular dynamics.
MOVE = 0.005

Job = tuple[Atoms, dict[str, Any]]


def jobs(folder: str) -> dict[str, Job]:
    files = {
        path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).with_name("jobs").glob("*.json"))
    }
    found = {
        name: (Atoms(**job["atoms"]), job["parameters"] | {"pseudopotentials": folder}) for name, job in files.items()
    }
    hydrogen = molecule("H2", cell=[28, 28, 28])
    hydrogen.center()
    return found | {
        "h2_in_28_angstrom": (hydrogen, {"ecut": 60}),
        "400_bands": (bulk("Si"), {"nbands": 400, "ecut": 500, "kpts": {"size": (2, 2, 2), "gamma": True}}),
    }


def peak() -> float:
    """MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def measure(job: Job, geometries: int, threads: int) -> list[tuple[float, float]]:
    """The peak and its estimate, at the first geometry and at the last."""
    atoms, keywords = job
    atoms.calc = AdaptiveDFT(txt=None, threads=threads, **keywords)
    first = AdaptiveDFT(txt=None, threads=threads, warm_start=False, **keywords).describe(atoms)["memory"]
    generator, peaks = np.random.default_rng(0), []
    for _ in range(geometries):
        estimate = atoms.calc.describe(atoms)["memory"]
        atoms.get_forces()
        atoms.get_stress()
        peaks.append(peak())
        move(atoms, generator)
    return [(peaks[0], 1e3 * first), (peaks[-1], 1e3 * estimate)]


def move(atoms: Atoms, generator: np.random.Generator) -> None:
    """The symmetry stays, as under forces, or there would be more k-points. If it pins all atoms, the cell expands."""
    steps = MOVE * generator.standard_normal((len(atoms), 3))
    FixSymmetry(atoms.copy(), symprec=1e-5, adjust_positions=False).adjust_forces(atoms, steps)
    if abs(steps).max() > 1e-8:
        atoms.positions += steps
    else:
        atoms.set_cell(1.001 * atoms.cell, scale_atoms=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--geometries", type=int, default=5)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    known, ratios = jobs(arguments.folder), []
    print("| Job | First geometry, MB | Estimate | Ratio | Last, MB | Estimate | Ratio |\n" + "|---" * 7 + "|")
    for name in arguments.names or known:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            pairs = fresh.submit(measure, known[name], arguments.geometries, arguments.threads).result()
        ratios += [true / estimate for true, estimate in pairs]
        print(f"| {name} |", *(f"{true:.0f} | {guess:.0f} | {true / guess:.2f} |" for true, guess in pairs), flush=True)
    return 0 if BOUNDS[0] <= min(ratios) and max(ratios) <= BOUNDS[1] else 1


if __name__ == "__main__":
    sys.exit(main())
