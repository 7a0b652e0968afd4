"""Hybrid functionals: the race against pw.x, their cost beside PBE, and their gaps with two kinds of data set.

    python benchmarks/hybrids.py race FOLDER --pw "mpirun -n 2 pw.x -nk 2" [--only Si2 Si32 MnO]
    python benchmarks/hybrids.py cost FOLDER
    python benchmarks/hybrids.py gaps FOLDER [--only Si MgO ZnO]

FOLDER holds PseudoDojo's PBE files, named like Si.upf. Give pw.x a rank for each core, and run nothing else.
In the race both codes have all q-points, pair densities up to 4 ecut, ω = 0.11 / Bohr and pw.x's treatment of the
singularity. pw.x keeps its default conv_thr and number of bands. Times are those of the whole process, with forces.
"""

import argparse
import resource
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.dft.bandgap import bandgap
from ase.units import Hartree
from quantum_espresso import run_pw
from race import Job, ours, structure_of

from ase_adaptive import AdaptiveDFT

Result = TypeVar("Result")


def mesh(*size: int) -> dict[str, Any]:
    return {"size": list(size), "gamma": True}


def job_of(atoms: Atoms, folder: Path, ecut: float, kpts: Any, smearing: Any) -> Job:
    structure = structure_of(atoms) | {"magmoms": atoms.get_initial_magnetic_moments().tolist()}
    keywords = {"xc": "HSE06", "ecut": ecut * Hartree, "kpts": kpts, "smearing": smearing}
    return {"atoms": structure, "parameters": keywords | {"pseudopotentials": str(folder)}}


def jobs(folder: Path) -> dict[str, Job]:
    supercell, oxide = bulk("Si", a=5.43, cubic=True) * (2, 2, 1), bulk("MnO", "rocksalt", a=4.44)
    supercell.rattle(0.03, seed=0)
    oxide.set_initial_magnetic_moments([5, 0])
    return {
        "Si2": job_of(bulk("Si", a=5.43), folder, 12, mesh(4, 4, 4), None),
        "Si32": job_of(supercell, folder, 12, mesh(1, 1, 1), None),
        "MnO": job_of(oxide, folder, 40, mesh(2, 2, 2), ["gaussian", 0.1]),
    }


def with_processor_time(function: Callable[..., Result], *arguments: Any, **keywords: Any) -> tuple[Result, float]:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    result, after = function(*arguments, **keywords), resource.getrusage(resource.RUSAGE_CHILDREN)
    return result, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def race(chosen: dict[str, Job], pw: str) -> None:
    print("| Job | Seconds (processor) | MB (estimate) | pw.x | Ratio | Forces differ, eV/Å |\n" + "|---" * 6 + "|")
    ratios = []
    for name, job in chosen.items():
        mine, my_time = with_processor_time(ours, job)
        system = "input_dft='HSE', screening_parameter=0.11, nqx1={}, nqx2={}, nqx3={}"
        system = system.format(*job["parameters"]["kpts"]["size"])
        other, its_time = with_processor_time(run_pw, pw, Atoms(**job["atoms"]), job["parameters"], system=system)
        if "EXX self-consistency reached" not in other.text:
            raise RuntimeError(f"pw.x has not converged {name}:\n{other.text[-2000:]}")
        ratios.append(other.seconds / mine["seconds"])
        apart = abs(other.forces(len(mine["forces"]))[-1] - mine["forces"]).max()
        print(
            f"| {name} | {mine['seconds']:.1f} ({my_time:.1f}) | {mine['megabytes']:.0f} ({mine['estimate']:.0f}) | "
            f"{other.seconds:.1f} ({its_time:.1f}) | {ratios[-1]:.1f} | {apart:.1e} |",
            flush=True,
        )
    print(f"Geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.1f}")


def cost(chosen: dict[str, Job]) -> None:
    """Processor seconds on one thread, with the diagonalisations in brackets."""
    ways: dict[str, dict[str, Any]] = {xc: {"xc": xc} for xc in ("PBE", "HSE06", "PBE0")}
    print("| Job | " + " | ".join(ways) + " | MB with PBE | With HSE06 (estimate) |\n" + "|---" * 6 + "|")
    for name, job in chosen.items():
        runs = [with_processor_time(ours, job, threads=1, **keywords) for keywords in ways.values()]
        (plain, _), (hybrid, _), _ = runs
        memory = f"{plain['megabytes']:.0f} | {hybrid['megabytes']:.0f} ({hybrid['estimate']:.0f})"
        print(f"| {name} |", *(f"{seconds:.1f} ({run['steps']}) |" for run, seconds in runs), memory, "|", flush=True)


def gaps(folder: Path, only: list[str] | None) -> None:
    """On the mesh. Each row has the crystal, its mesh, and the cutoffs in eV for PseudoDojo and for gpaw-data."""
    crystals = {
        "Si": (bulk("Si", a=5.43), (4, 4, 4), 12 * Hartree, 330),
        "MgO": (bulk("MgO", "rocksalt", a=4.21), (2, 2, 2), 36 * Hartree, 500),
        "ZnO": (bulk("ZnO", "zincblende", a=4.58), (2, 2, 2), 38 * Hartree, 500),
    }
    print("| Crystal | PBE: PseudoDojo | PAW | HSE06: PseudoDojo | PAW |\n" + "|---" * 5 + "|")
    for name in only or crystals:
        (atoms, size, *cutoffs), found = crystals[name], []
        for xc in "PBE", "HSE06":
            for source, ecut in zip((str(folder), "gpaw"), cutoffs, strict=True):
                keywords = {"pseudopotentials": source, "ecut": ecut, "kpts": mesh(*size), "smearing": None}
                atoms.calc = AdaptiveDFT(xc=xc, **keywords, convergence={"energy": 1e-5, "stress": 1e-3}, txt=None)
                atoms.get_potential_energy()
                found.append(bandgap(atoms.calc)[0])
        print(f"| {name} |", *(f"{gap:.3f} |" for gap in found), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["race", "cost", "gaps"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pw", default="pw.x", help="the command that runs pw.x")
    parser.add_argument("--only", nargs="+", help="names of jobs")
    args = parser.parse_args()
    folder = args.folder.resolve()
    chosen = {name: job for name, job in jobs(folder).items() if name in (args.only or [name])}
    if args.what == "race":
        race(chosen, args.pw)
    elif args.what == "cost":
        cost(chosen)
    else:
        gaps(folder, args.only)


if __name__ == "__main__":
    main()
