"""The hard systems with our default scheme, and with pw.x at its default mixing.

    python benchmarks/hard_set.py FOLDER [--pw "pw.x"]

FOLDER holds PseudoDojo's PBE files, named like Fe.upf. We run at the default convergence. pw.x gets conv_thr=1e-7,
which is looser, and its default 100 iterations.
Each run is saved in --results as it ends, and is not repeated.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

from ase import Atoms
from ase.calculators.calculator import SCFError
from counting import Record, run_missing, saved
from hard_systems import hard_systems
from quantum_espresso import run_pw

from ase_adaptive import AdaptiveDFT


def ours(atoms: Atoms, parameters: Record) -> Record:
    began, converged = time.process_time(), True
    atoms.calc = AdaptiveDFT(txt=None, threads=1, **parameters)
    try:
        with warnings.catch_warnings(action="ignore"):
            atoms.get_potential_energy()
    except SCFError:
        converged = False
    history = atoms.calc.scf_history
    return {
        "count": len(history) if converged else None,
        "seconds": time.process_time() - began,
        "free_energy": history[-1].free_energy,
        "moment": history[-1].magmom,
    }


def theirs(command: str, atoms: Atoms, parameters: Record) -> Record:
    output = run_pw(command, atoms, parameters, electrons="conv_thr=1e-7")
    return {
        "count": output.iterations if output.converged else None,
        "seconds": output.seconds,
        "free_energy": output.free_energies[-1] if output.converged else None,
        "moment": output.moment,
    }


def cells(run: Record | None) -> str:
    return " | " if run is None else f"{run['count']} | {abs(run['moment']):.2f}" if run["count"] else "fails | "


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pw", help="the command that runs pw.x")
    parser.add_argument("--results", type=Path, default=Path("results/hard_set"))
    parser.add_argument("--processes", type=int, default=1)
    args = parser.parse_args()
    systems = [
        (name, atoms, {"pseudopotentials": str(args.folder.resolve())} | given) for name, atoms, given in hard_systems()
    ]
    jobs = [
        (f"{name} pw", partial(theirs, args.pw, atoms, parameters)) for name, atoms, parameters in systems if args.pw
    ]
    jobs += [(name, partial(ours, atoms, parameters)) for name, atoms, parameters in systems]
    run_missing(args.results, jobs, args.processes)
    print(
        "| System | Count | Moment | pw.x count | pw.x moment | Our energy less pw.x's, meV/atom |\n" + "|---" * 6 + "|"
    )
    for name, atoms, _ in systems:
        mine, other = saved(args.results, name), saved(args.results, f"{name} pw")
        both = mine and other and mine["count"] and other["count"]
        difference = (
            f"{round((mine['free_energy'] - other['free_energy']) / len(atoms) * 1e3, 2) + 0:.2f}" if both else ""
        )
        print(f"| {name} | {cells(mine)} | {cells(other)} | {difference} |")


if __name__ == "__main__":
    main()
