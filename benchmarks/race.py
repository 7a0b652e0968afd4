"""Whole-process times against pw.x, and how our time grows with atoms, k-points, threads and ranks.

    python benchmarks/race.py jobs FOLDER --pw "mpirun -n 2 pw.x -nk 2" [--rounds 2]
    python benchmarks/race.py silicon FOLDER --pw "mpirun -n 2 pw.x"
    python benchmarks/race.py small FOLDER --pw "mpirun -n 2 pw.x -nk 2"
    python benchmarks/race.py kpoints FOLDER
    python benchmarks/race.py parallel FOLDER [--mpiexec "mpiexec -n 2"]

FOLDER holds PseudoDojo's PBE files, named like Si.upf. Give pw.x a rank for each core, and run nothing else.
Each job in jobs/ has the loosest conv_thr at which pw.x is as accurate as our default convergence.
"""

import argparse
import json
import os
import resource
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk

Job = dict[str, Any]
JOBS = Path(__file__).with_name("jobs")


def calculate(job: Job) -> None:
    """The body of the timed process."""
    from ase.parallel import parprint

    from ase_adaptive import AdaptiveDFT

    atoms = Atoms(**job["atoms"], calculator=AdaptiveDFT(txt=None, **job["parameters"]))
    if job.get("preload"):  # the package imports it only once a job needs it
        import llvmlite.binding  # noqa: F401
    began = time.perf_counter()
    result = {"forces": atoms.get_forces().tolist(), "calculation": time.perf_counter() - began}
    result |= {"energy": atoms.get_potential_energy(force_consistent=True), "steps": len(atoms.calc.scf_history)}
    result |= {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}
    parprint(json.dumps(result | {"estimate": atoms.calc.describe(atoms)["memory"] * 1e3}))


def ours(job: Job, launcher: str = "", **keywords: Any) -> Job:
    text, began = json.dumps(job | {"parameters": job["parameters"] | keywords}), time.perf_counter()
    done = subprocess.run(
        [*shlex.split(launcher), sys.executable, __file__, "calculate", text], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout) | {"seconds": time.perf_counter() - began}


def race(jobs: dict[str, Job], pw: str | None, rounds: int, patience: float | None) -> None:
    from quantum_espresso import run_pw

    print(
        "| Job | Steps | Seconds | MB (estimate) | pw.x steps | Seconds | MB | Ratio | Forces differ, eV/Å |\n"
        + "|---" * 9
        + "|"
    )
    for name, job in jobs.items():
        mine, theirs = [], []
        for _ in range(rounds):
            mine.append(ours(job))
            if pw:
                command = f"timeout {patience * mine[-1]['seconds']:.0f} {pw}" if patience else pw
                settings = f"conv_thr={job['conv_thr']}"
                theirs.append(run_pw(command, Atoms(**job["atoms"]), job["parameters"], electrons=settings))
        best = min(mine, key=lambda run: run["seconds"])
        line = (
            f"| {name} | {best['steps']} | {best['seconds']:.1f} | {best['megabytes']:.0f} ({best['estimate']:.0f}) |"
        )
        if other := min(theirs, key=lambda run: run.seconds, default=None):
            line += f" {other.iterations} | {other.seconds:.1f} | {other.megabytes:.0f} |"
            ratio = f"{other.seconds / best['seconds']:.1f}"
            if other.converged:
                line += f" {ratio} | {abs(other.forces(len(best['forces']))[0] - best['forces']).max():.1e} |"
            else:
                line += f" over {ratio}: stopped | |"
        print(line, flush=True)


def parallel(jobs: dict[str, Job], launcher: str, convergence: Job, rounds: int) -> None:
    """The time of the calculation itself, without the imports. The ways take turns in each round."""
    cores = len(os.sched_getaffinity(0))
    ways = {"one thread": ("", 1), f"{cores} threads": ("", cores), launcher: (launcher, 1)}
    for name, job in jobs.items():
        job["preload"] = True
        runs = [[ours(job, how, threads=n, convergence=convergence) for how, n in ways.values()] for _ in range(rounds)]
        one, *others = (min(of_way, key=lambda run: run["calculation"]) for of_way in zip(*runs, strict=True))
        for label, run in zip(list(ways)[1:], others, strict=True):
            gain, apart = one["calculation"] / run["calculation"], abs(run["energy"] - one["energy"])
            print(
                f"{name}: {one['calculation']:.1f} s on one thread; {label}: "
                f"{gain:.2f} times as fast, {apart / len(run['forces']):.0e} eV/atom apart",
                flush=True,
            )


def structure_of(atoms: Atoms) -> Job:
    return {
        "numbers": atoms.numbers.tolist(),
        "positions": atoms.positions.tolist(),
        "cell": atoms.cell.tolist(),
        "pbc": True,
    }


def silicon(atoms: Atoms, folder: Path, ecut: float, kpts: Any, rattle: float = 0.05) -> Job:
    atoms.rattle(rattle, seed=0)
    return {
        "atoms": structure_of(atoms),
        "parameters": {"ecut": ecut, "kpts": kpts, "smearing": None, "pseudopotentials": str(folder)},
        "conv_thr": 1e-6,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["jobs", "silicon", "small", "kpoints", "parallel"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pw", help="the command that runs pw.x")
    parser.add_argument("--mpiexec", default="mpiexec -n 2")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--patience", type=float, help="stop pw.x after this many times our time")
    parser.add_argument("--only", nargs="+", help="names of jobs")
    parser.add_argument("--tight", action="store_true", help="compare threads and ranks at a tight convergence")
    args = parser.parse_args()
    folder = args.folder.resolve()
    if args.what == "silicon":
        jobs = {f"Si{8 * n**3}": silicon(bulk("Si", cubic=True) * n, folder, 381, [1, 1, 1]) for n in (1, 2, 3)}
    elif args.what == "small":
        jobs = {"Si2": silicon(bulk("Si"), folder, 400, [4, 4, 4], rattle=0)}
    elif args.what == "kpoints":
        points = np.random.default_rng(0).uniform(-0.5, 0.5, (400, 3))
        jobs = {f"{n} k-points": silicon(bulk("Si"), folder, 490, points[:n].tolist()) for n in (40, 400)}
    else:
        jobs = {path.stem: json.loads(path.read_text()) for path in sorted(JOBS.glob("*.json"))}
        for job in jobs.values():
            job["parameters"]["pseudopotentials"] = str(folder)
    jobs = {name: job for name, job in jobs.items() if name in (args.only or jobs)}
    if args.what == "parallel":
        parallel(
            jobs, args.mpiexec, {"energy": 1e-10, "forces": 1e-5, "stress": 1e-6} if args.tight else {}, args.rounds
        )
    else:
        race(jobs, args.pw, args.rounds, args.patience)


if __name__ == "__main__":
    calculate(json.loads(sys.argv[2])) if sys.argv[1:2] == ["calculate"] else main()
