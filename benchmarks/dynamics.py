"""What the second and later geometries cost.

    python benchmarks/dynamics.py nve silicon|aluminium [--steps 300]
    python benchmarks/dynamics.py relaxation
    python benchmarks/dynamics.py race-md FOLDER --pw "mpirun -n 2 pw.x -nk 2"
    python benchmarks/dynamics.py race-relaxation FOLDER --pw "mpirun -n 2 pw.x -nk 2"

FOLDER holds PseudoDojo's PBE files, named like Si.upf. In a race pw.x moves the atoms, with second-order extrapolation
of potential and orbitals, and we then follow the same geometries. The first geometry is left out of both times.
"""

import argparse
import json
import re
import resource
import time
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.md import VelocityVerlet
from ase.optimize import BFGS
from quantum_espresso import run_pw

from ase_adaptive import AdaptiveDFT

TIGHT = {"energy": 1e-9, "forces": 3e-5}


def hot(element: str) -> tuple[Atoms, dict[str, Any]]:
    """A cubic cell with the kinetic energy of 600 K."""
    atoms = bulk(element, cubic=True)
    momenta = np.random.default_rng(0).standard_normal((len(atoms), 3))
    atoms.set_momenta(momenta - momenta.mean(axis=0))
    atoms.set_momenta(atoms.get_momenta() * np.sqrt(600 / atoms.get_temperature()))
    atoms.rattle(0.03, seed=0)
    return atoms, {"ecut": 220, "kpts": (2, 2, 2), "smearing": None if element == "Si" else ("gaussian", 0.1)}


def nve(element: str, steps: int, threads: int | None) -> None:
    atoms, parameters = hot(element)
    atoms.calc = AdaptiveDFT(txt=None, threads=threads, **parameters)
    dynamics, counts, energies, memory, errors = VelocityVerlet(atoms, 1 * units.fs), [], [], [], []
    for step in range(1, steps + 1):
        dynamics.run(1)
        counts.append(len(atoms.calc.scf_history))
        energies.append((atoms.get_potential_energy(force_consistent=True) + atoms.get_kinetic_energy()) / len(atoms))
        if step % max(steps // 6, 1) == 0:
            fresh = AdaptiveDFT(
                txt=None, threads=threads, convergence=TIGHT, gpts=atoms.calc.resolved_parameters["gpts"], **parameters
            )
            errors.append(abs(fresh.get_forces(atoms.copy()) - atoms.get_forces()).max())
            memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    drift = np.polyfit(np.arange(steps) / 1000, energies, 1)[0] * 1000
    print(f"{np.mean(counts):.2f} diagonalisations a step; drift {drift:.3f} meV/atom/ps")
    print(f"forces within {max(errors):.1e} eV/Å of a fresh, tight calculation; peak MB along the way: {memory}")


def relaxation(threads: int | None) -> None:
    crystal, water = bulk("Si", cubic=True), molecule("H2O", vacuum=3.2)
    for atoms, parameters in (crystal, {"ecut": 250, "kpts": (2, 2, 2)}), (water, {"ecut": 600}):
        atoms.rattle(0.06, seed=1)
        atoms.calc, costs = AdaptiveDFT(txt=None, threads=threads, **parameters), []
        cold = AdaptiveDFT(txt=None, threads=threads, warm_start=False, **parameters)
        for _ in BFGS(atoms, logfile=None).irun(fmax=0.01):
            cold.get_forces(atoms.copy())
            costs.append(
                [
                    (len(c.scf_history), sum(r.hamiltonian_applications for r in c.scf_history))
                    for c in (atoms.calc, cold)
                ]
            )
        (counts, work), (_, cold_work) = np.transpose(costs, (1, 2, 0))
        share = work[1:].sum() / cold_work[1:].sum()
        print(f"{atoms.symbols}: diagonalisations {counts.tolist()}; later H·ψ {share:.2f} of cold")


def race(atoms: Atoms, parameters: dict[str, Any], pw: str, conv_thr: float, control: str, ions: str) -> None:
    ions += ", pot_extrapolation='second_order', wfc_extrapolation='second_order'"
    output = run_pw(
        pw, atoms, parameters, control=f"{control}, disk_io='low'", electrons=f"conv_thr={conv_thr}", ions=ions
    )
    forces = output.forces(len(atoms))
    geometries = [atoms.positions.copy(), *output.positions(len(atoms))][: len(forces)]
    clock = [
        float(re.findall(r"spent up to now is *(\S+)", part)[-1]) for part in output.text.split("Forces acting")[:-1]
    ]
    atoms.calc, mine, seconds = AdaptiveDFT(txt=None, **parameters), [], []
    for atoms.positions in geometries:
        began = time.perf_counter()
        mine.append(atoms.get_forces())
        seconds.append(time.perf_counter() - began)
    exact = AdaptiveDFT(txt=None, convergence=TIGHT, **parameters).get_forces(atoms.copy())
    theirs, ours = np.diff(clock).mean(), np.mean(seconds[1:])
    print(f"{len(geometries) - 1} later geometries: {ours:.2f} s each, pw.x {theirs:.2f} s, ratio {theirs / ours:.1f}")
    print(f"error of the last forces: {abs(mine[-1] - exact).max():.1e} eV/Å, pw.x {abs(forces[-1] - exact).max():.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["nve", "relaxation", "race-md", "race-relaxation"])
    parser.add_argument("which", nargs="?", default="silicon", help="the element, or the folder for a race")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--pw", default="pw.x")
    args = parser.parse_args()
    files = {"pseudopotentials": str(Path(args.which).resolve())}
    if args.what == "nve":
        nve({"silicon": "Si", "aluminium": "Al"}[args.which], args.steps or 300, args.threads)
    elif args.what == "relaxation":
        relaxation(args.threads)
    elif args.what == "race-md":
        atoms, parameters = hot("Si")
        control = f"calculation='md', dt=20.67, nstep={(args.steps or 20) + 1}"
        race(atoms, parameters | files | {"ecut": 490}, args.pw, 1e-8, control, "ion_temperature='initial', tempw=600")
    else:
        job = json.loads((Path(__file__).with_name("jobs") / "co_pt111.json").read_text())
        control = f"calculation='relax', nstep={args.steps or 50}"
        race(Atoms(**job["atoms"]), job["parameters"] | files, args.pw, job["conv_thr"], control, "upscale=1")


if __name__ == "__main__":
    main()
