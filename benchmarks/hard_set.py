"""The hard systems with our default scheme, and with pw.x at its default mixing.

    python benchmarks/hard_set.py FOLDER [--pw "pw.x"] [--only NAME ...]
    python benchmarks/hard_set.py gpaw --ecut 500 --results results/hard_set_gpaw

FOLDER holds PseudoDojo's PBE files, named like Fe.upf. The name of a table in its place serves all systems, those with
lanthanides too. We run at the default convergence. pw.x gets conv_thr=1e-7, which is looser,
its default 100 iterations, and more bands than its default.
Each run is saved in --results as it ends, and is not repeated.
"""

import argparse
import math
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
from ase_adaptive.pseudo.library import load_pseudopotentials

# Room for a whole f shell above the filled bands.
LEAST_EMPTY_BANDS = 8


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


def enough_bands(atoms: Atoms, parameters: Record) -> int:
    """pw.x's default ignores the moment, and silently gives a higher energy if the majority spin needs more."""
    pseudos = load_pseudopotentials(list(atoms.symbols), parameters["pseudopotentials"], "PBE")
    filled = math.ceil(
        (sum(pseudo.valence for pseudo in pseudos) + abs(atoms.get_initial_magnetic_moments().sum())) / 2
    )
    return filled + max(LEAST_EMPTY_BANDS, math.ceil(0.2 * filled))


def theirs(command: str, atoms: Atoms, parameters: Record) -> Record:
    bands = enough_bands(atoms, parameters)
    output = run_pw(command, atoms, parameters, system=f"nbnd={bands}", electrons="conv_thr=1e-7")
    return {
        "bands": bands,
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
    parser.add_argument("--ecut", type=float, help="in eV, in place of each system's own")
    parser.add_argument("--xc", help="our functional, in place of PBE; give it its own --results")
    parser.add_argument("--pw", help="the command that runs pw.x")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the systems to run, as the table names them")
    parser.add_argument("--results", type=Path, default=Path("results/hard_set"))
    parser.add_argument("--processes", type=int, default=1)
    args = parser.parse_args()
    systems = [
        (name, atoms, {"pseudopotentials": str(args.folder.resolve())} | given) for name, atoms, given in hard_systems()
    ]
    changes = {} if args.folder.is_dir() else {"pseudopotentials": str(args.folder)}
    changes |= {name: value for name in ("ecut", "xc") if (value := getattr(args, name))}
    systems = [(name, atoms, given | changes) for name, atoms, given in systems]
    if args.only:
        if unknown := set(args.only) - {name for name, _, _ in systems}:
            parser.error(f"there is no system called {', '.join(sorted(unknown))}")
        systems = [system for system in systems if system[0] in args.only]
    jobs = [
        (f"{name} pw", partial(theirs, args.pw, atoms, parameters))
        for name, atoms, parameters in systems
        if args.pw and len(parameters["smearing"]) == 2  # it has no higher orders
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
