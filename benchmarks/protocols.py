"""What the protocols promise beside their volumes, which benchmarks/protocol_volumes.py measures.

    python benchmarks/protocols.py shift   how far a rigid shift of 0.05 Å changes the forces
    python benchmarks/protocols.py speed   the time of four jobs against that with PseudoDojo at its default cutoff

The jobs keep their own meshes and smearings. A time is that of energy and forces, without the imports, and the best of
--rounds. The first round also compiles the kernels.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc111, molecule

from ase_adaptive import AdaptiveDFT
from ase_adaptive.pseudo import files

Job = tuple[Atoms, dict[str, Any]]
SHIFT = 0.05 * np.array([6, 3, 2]) / 7


def mesh(*size: int) -> dict[str, Any]:
    return {"kpts": {"size": size, "gamma": True}}


def rattled(atoms: Atoms) -> Atoms:
    atoms.rattle(0.05, seed=1)
    return atoms


def magnesia() -> Atoms:
    return rattled(bulk("MgO", "rocksalt", a=4.21, cubic=True))


def shift(protocols: list[str], arguments: argparse.Namespace) -> None:
    """The mesh is coarse, since it has no part in this error."""
    jobs: dict[str, Job] = {
        "Mg₄O₄": (magnesia(), mesh(2, 2, 2)),
        "H₂O": (rattled(molecule("H2O", vacuum=4)), {}),
        "bcc Fe₂": (rattled(bulk("Fe", cubic=True)), mesh(3, 3, 3)),
        "Pt(111), 3 layers": (rattled(fcc111("Pt", (1, 1, 3), vacuum=5)), mesh(3, 3, 1)),
    }
    print(f"| meV/Å | {' | '.join(jobs)} |\n{'|---' * (len(jobs) + 1)}|")
    for protocol in protocols:
        changes = []
        for start, keywords in jobs.values():
            atoms = start.copy()
            atoms.calc = AdaptiveDFT(protocol=protocol, txt=None, **keywords)
            before = atoms.get_forces()
            atoms.positions += SHIFT
            atoms.calc.reset()  # or the second SCF would inherit the error of the first
            changes.append(1000 * abs(atoms.get_forces() - before).max())
        print(f"| {protocol} | {' | '.join(f'{change:.2f}' for change in changes)} |", flush=True)


def stored_job(name: str) -> Job:
    case = json.loads((Path(__file__).parent / "jobs" / f"{name}.json").read_text())
    return Atoms(**case["atoms"]), {key: case["parameters"][key] for key in ("kpts", "smearing")}


def seconds(job: Job, keywords: dict[str, Any], arguments: argparse.Namespace) -> float:
    clock, atoms = time.process_time if arguments.processor_time else time.perf_counter, job[0].copy()
    files._from_text.cache_clear()  # each job reads its data sets, as a new process would
    began = clock()
    atoms.calc = AdaptiveDFT(txt=None, threads=arguments.threads, **job[1], **keywords)
    atoms.get_forces()
    return clock() - began


def speed(protocols: list[str], arguments: argparse.Namespace) -> None:
    jobs = {
        "Co₂MnSi": stored_job("co2mnsi"),
        "CO on Pt(111)": stored_job("co_pt111"),
        "Benzene": stored_job("benzene"),
        "Mg₄O₄": (magnesia(), mesh(3, 3, 3)),
    }
    rivals = [{"pseudopotentials": "pseudodojo"}, *({"protocol": protocol} for protocol in protocols)]
    print(f"| Job | PseudoDojo | {' | '.join(protocols)} |\n{'|---' * (len(rivals) + 1)}|")
    ratios = []
    for name, job in jobs.items():
        rounds = [[seconds(job, keywords, arguments) for keywords in rivals] for _ in range(arguments.rounds)]
        theirs, *ours = np.min(rounds, axis=0)
        ratios.append(theirs / np.array(ours))
        cells = " | ".join(f"{own:.1f}: **{theirs / own:.2f}**" for own in ours)
        print(f"| {name} | {theirs:.1f} | {cells} |", flush=True)
    print(f"| Geometric mean | | {' | '.join(f'**{mean:.2f}**' for mean in np.exp(np.log(ratios).mean(axis=0)))} |")


if __name__ == "__main__":
    parts = {"shift": shift, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("protocols", nargs="*", default=["fast", "balanced", "precise"])
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--processor-time", action="store_true", help="for an estimate on a busy machine")
    given = parser.parse_args()
    parts[given.part](given.protocols, given)
