"""Unattended work: how many steps the default SCF takes on many seeded cells, and on which it fails.

    python benchmarks/unattended.py [--cells 1000] [--seed 0] [--processes 2]
    python benchmarks/unattended.py --gpaw /path/to/python --gpaw-cells 100
    python benchmarks/unattended.py --failures-of results/unattended --results results/unattended_again

unattended_cells.py makes the cells. The cutoff is low and the meshes are thin, and all keywords of the SCF are left
alone. A step is a diagonalisation, rejected or not. A cell fails on any error, and so also at 100 steps. Each run is
saved in --results as it ends, with its atoms, keywords and steps, and is not repeated.

--gpaw is the command of a Python that has GPAW. It runs the first cells without U, with its own data sets, mixer and
convergence, and with the same cutoff, mesh, smearing, moments and limit of steps. Its steps are cheaper than ours,
since each only improves the orbitals, so compare the seconds too. They are processor time on one thread.
"""

import argparse
import json
import math
import os
import shlex
import subprocess
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from counting import LIMIT, Record, run_missing, saved
from unattended_cells import make_cell

from ase_adaptive import AdaptiveDFT

SLOW = 30
TRAITS = ("crystal", "slab", "cluster", "no spin", "usual moments", "poor moments", "narrow smearing", "U")
# The elements whose 4f shell can be open.
CE_TO_YB = range(58, 71)


def make_case(seed: int, number: int) -> Record:
    traits, atoms, parameters = make_cell(seed, number)
    plain = {
        "symbols": atoms.get_chemical_symbols(),
        "cell": atoms.cell.array.tolist(),
        "positions": atoms.positions.tolist(),
        "pbc": atoms.pbc.tolist(),
        "magmoms": atoms.get_initial_magnetic_moments().tolist(),
    }
    return {"traits": traits, "atoms": plain, "parameters": parameters | {"maxiter": LIMIT}}


def ours(case: Record) -> Record:
    began, atoms, error = time.process_time(), Atoms(**case["atoms"]), None
    atoms.calc = AdaptiveDFT(txt=None, threads=1, **case["parameters"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            atoms.get_forces()
        except Exception as failure:  # whatever it is, it would have ended a user's job
            error = f"{type(failure).__name__}: {failure}"
    history = atoms.calc.scf_history
    return case | {
        "count": None if error else len(history),
        "seconds": time.process_time() - began,
        "error": error,
        "warnings": sorted({warning.category.__name__ for warning in caught}),
        "trace": [{"free_energy": s.free_energy, "moment": s.magmom, "accepted": s.accepted} for s in history],
    }


def theirs(python: str, case: Record) -> Record:
    """If GPAW does not start at all, the benchmark stops: that is no failure of its SCF."""
    command = [*shlex.split(python), str(Path(__file__).with_name("unattended_gpaw.py"))]
    variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, input=json.dumps(case), env=variables, stdout=subprocess.PIPE, text=True, check=True)
    return case | json.loads(done.stdout.splitlines()[-1])


def shell_group(run: Record) -> str:
    """Nearly all slow cells are in the first two of these."""
    if any(number in CE_TO_YB for number in Atoms(run["atoms"]["symbols"]).numbers):
        return "With an element from Ce to Yb"
    return "Without one, with U" if "U" in run["traits"] else "Without one, without U"


def print_row(label: str, runs: list[Record]) -> None:
    """A failure ranks above every count."""
    if not runs:
        return
    counts = sorted(run["count"] or math.inf for run in runs)
    ranked = [counts[math.ceil(share * len(counts)) - 1] for share in (0.5, 0.9, 0.99, 1)]
    print(
        f"| {label} | {len(runs)} | {counts.count(math.inf)} | "
        + " | ".join(str(count).replace("inf", "fails") for count in ranked)
        + f" | {sum(count > SLOW for count in counts)} | {np.mean([run['seconds'] for run in runs]):.1f} |"
    )


def print_summary(results: Path, names: list[str]) -> None:
    mine = {name: run for name in names if (run := saved(results, name))}
    gpaw = {name: run for name in mine if (run := saved(results, f"{name}-gpaw"))}
    print(f"| Cells | Number | Failures | Median steps | 90% | 99% | Most | Over {SLOW} or failed | Mean seconds |")
    print("|---" * 9 + "|")
    print_row("All", list(mine.values()))
    for group in sorted(set(map(shell_group, mine.values()))):
        print_row(group, [run for run in mine.values() if shell_group(run) == group])
    for trait in TRAITS:
        print_row(trait.capitalize(), [run for run in mine.values() if trait in run["traits"]])
    print_row("Those that GPAW ran", [mine[name] for name in gpaw])
    print_row("GPAW", list(gpaw.values()))
    notable = {name: run for name, run in mine.items() if (run["count"] or math.inf) > SLOW}
    notable |= {f"{name}-gpaw": run for name, run in gpaw.items() if not run["count"]}
    for name, run in notable.items():
        formula = Atoms(run["atoms"]["symbols"]).get_chemical_formula()
        print(f"{name}, {formula}, {', '.join(run['traits'])}: {run['count'] or run['error']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", type=int, metavar="NUMBER", help="the cells to run, counted from 0")
    parser.add_argument(
        "--failures-of", type=Path, metavar="FOLDER", help=f"only those that failed or took over {SLOW}"
    )
    parser.add_argument("--gpaw", metavar="PYTHON")
    parser.add_argument("--gpaw-cells", type=int, default=100)
    parser.add_argument("--results", type=Path, default=Path("results/unattended"))
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--no-run", action="store_true", help="only show what is saved")
    args = parser.parse_args()
    numbers = {f"{args.seed}-{number:04}": number for number in args.only or range(args.cells)}
    if args.failures_of:
        earlier = {name: run for name in numbers if (run := saved(args.failures_of, name))}
        if not earlier:
            parser.error(f"{args.failures_of} has no results of seed {args.seed}")
        numbers = {name: numbers[name] for name, run in earlier.items() if (run["count"] or math.inf) > SLOW}
    if not args.no_run:
        cases = {name: make_case(args.seed, number) for name, number in numbers.items()}
        jobs = [(name, partial(ours, case)) for name, case in cases.items()]
        if args.gpaw:
            without_u = [name for name, case in cases.items() if "U" not in case["traits"]][: args.gpaw_cells]
            jobs += [(f"{name}-gpaw", partial(theirs, args.gpaw, cases[name])) for name in without_u]
        run_missing(args.results, jobs, args.processes, isolated=False)
    print_summary(args.results, list(numbers))


if __name__ == "__main__":
    main()
