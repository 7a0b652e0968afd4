"""One job on several counts of MPI ranks, with one thread each: the time, and each rank's peak of memory.

    python benchmarks/ranks.py JOB.json [--ranks 1 2] [--rounds 2] [--repeat 3 3 3] [--set pseudopotentials=gpaw ...]

A job has "atoms" and "parameters", like those of benchmarks/jobs. The time is that of the whole process, up to the
forces, and the least of the rounds, in which the counts take turns. The peak is getrusage's ru_maxrss, so this needs
Linux or macOS. Give no more ranks than there are free cores.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


def setting(text: str) -> tuple[str, Any]:
    """KEYWORD=VALUE, where the value is JSON or else plain text."""
    name, _, value = text.partition("=")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


def calculate(arguments: argparse.Namespace) -> None:
    """On each rank. The first prints one line of JSON."""
    from ase import Atoms

    from ase_adaptive import AdaptiveDFT
    from ase_adaptive.runtime.world import ranks_of

    job, ranks = json.loads(arguments.job.read_text()), ranks_of(None)
    atoms = Atoms(**job["atoms"]).repeat(arguments.repeat)
    atoms.calc = AdaptiveDFT(**job["parameters"] | {"txt": None, "threads": 1} | dict(arguments.set))
    atoms.get_forces()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    result = {
        "energy": atoms.get_potential_energy() / len(atoms),
        "steps": len(atoms.calc.scf_history),
        "peaks": ranks.gather(peak),
    }
    if ranks.rank == 0:
        print(json.dumps(result))


def launch(ranks: int) -> dict[str, Any]:
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if launcher is None:
        sys.exit("This needs mpiexec.")
    command = [launcher, "-n", str(ranks), sys.executable, __file__, *sys.argv[1:], "--as-rank"]
    began = time.perf_counter()
    done = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"The job has failed on {ranks} ranks.")
    return json.loads(done.stdout.splitlines()[-1]) | {"seconds": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", type=Path)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2], help="the first is the one to compare with")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--repeat", type=int, nargs=3, default=[1, 1, 1], help="of the cell; set kpts to suit")
    parser.add_argument("--set", type=setting, action="append", default=[], metavar="KEYWORD=VALUE")
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_rank:
        calculate(arguments)
        return
    rounds = [[launch(ranks) for ranks in arguments.ranks] for _ in range(arguments.rounds)]
    best = [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]
    print("| Ranks | Seconds | Gain | Steps | Peak of each rank, MB | Over the first row's | Change in eV/atom |")
    print("|---|---|---|---|---|---|---|")
    for ranks, run in zip(arguments.ranks, best, strict=True):
        print(
            f"| {ranks} | {run['seconds']:.1f} | {best[0]['seconds'] / run['seconds']:.2f} | {run['steps']} "
            f"| {', '.join(f'{peak:.0f}' for peak in run['peaks'])} | {max(run['peaks']) / max(best[0]['peaks']):.2f} "
            f"| {run['energy'] - best[0]['energy']:.0e} |"
        )


if __name__ == "__main__":
    main()
