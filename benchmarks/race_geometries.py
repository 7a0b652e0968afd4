"""Races the later geometries of molecular dynamics, or of a relaxation, against pw.x.

    python benchmarks/race_geometries.py dynamics|relaxation FOLDER --pw "mpirun -n 2 pw.x -nk 2"

FOLDER holds PseudoDojo's PBE files, named like Si.upf. pw.x moves the atoms, and we follow the same geometries at the
default convergence. The first geometry is left out of both times, which are the best of alternating rounds. The forces
of both codes are compared with our own tight ones. The defaults for pw.x are its fastest that keep 1e-3 eV/Å.
"""

import argparse
import json
import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from dynamics import TIGHT, hot
from quantum_espresso import numbers, run_pw

from ase_adaptive import AdaptiveDFT

RYDBERG_TIME = 2 * units.AUT


@dataclass(frozen=True)
class Course:
    atoms: Atoms
    parameters: dict[str, Any]
    conv_thr: float
    control: str
    ions: str
    cards: str = ""


def silicon_dynamics(steps: int) -> Course:
    atoms, parameters = hot("Si")
    velocities = atoms.get_velocities() * RYDBERG_TIME / units.Bohr
    cards = "\n".join(["ATOMIC_VELOCITIES", *(f"Si1 {numbers(velocity)}" for velocity in velocities)])
    control = f"calculation='md', dt={units.fs / RYDBERG_TIME}, nstep={steps + 1}"
    return Course(atoms, parameters | {"ecut": 490}, 1e-7, control, "ion_velocities='from_input'", cards)


def adsorbate_relaxation(steps: int) -> Course:
    job = json.loads((Path(__file__).with_name("jobs") / "co_pt111.json").read_text())
    # upscale=1, or pw.x would tighten conv_thr on the way.
    control = f"calculation='relax', nstep={steps + 1}"
    return Course(Atoms(**job["atoms"]), job["parameters"], job["conv_thr"], control, "upscale=1")


def theirs(course: Course, parameters: dict[str, Any], args: argparse.Namespace) -> tuple[float, np.ndarray, list]:
    """Seconds for each later geometry, the forces, and the geometries."""
    output = run_pw(
        args.pw,
        course.atoms,
        parameters,
        course.cards,
        control=f"{course.control}, disk_io='low'",
        electrons=f"conv_thr={args.conv_thr or course.conv_thr}",
        ions=f"{course.ions}, pot_extrapolation='{args.potential}', wfc_extrapolation='{args.orbitals}'",
    )
    print(*re.findall(r"\w+_extrapolation=.* not available.*\n", output.text), sep="", end="")
    forces = output.forces(len(course.atoms))
    parts = output.text.split("Forces acting")[:-1]
    clock = [float(re.findall(r"spent up to now is *(\S+)", part)[-1]) for part in parts]
    return np.diff(clock).mean(), forces, [course.atoms.positions, *output.positions(len(course.atoms))][: len(forces)]


def ours(atoms: Atoms, geometries: list, **parameters: Any) -> tuple[float, np.ndarray]:
    atoms, forces, seconds = atoms.copy(), [], []
    atoms.calc = AdaptiveDFT(txt=None, **parameters)
    for atoms.positions in geometries:
        began = time.perf_counter()
        forces.append(atoms.get_forces())
        seconds.append(time.perf_counter() - began)
    return float(np.mean(seconds[1:])), np.array(forces)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["dynamics", "relaxation"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pw", default="pw.x")
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--conv-thr", type=float)
    parser.add_argument("--potential", default="second_order", help="pw.x's pot_extrapolation")
    parser.add_argument("--orbitals", default="second_order", help="pw.x's wfc_extrapolation")
    args = parser.parse_args()
    course = (silicon_dynamics if args.what == "dynamics" else adsorbate_relaxation)(args.steps)
    parameters, times = course.parameters | {"pseudopotentials": str(args.folder.resolve())}, []
    for _ in range(args.rounds):
        their_seconds, their_forces, geometries = theirs(course, parameters, args)
        our_seconds, our_forces = ours(course.atoms, geometries, **parameters)
        times.append((our_seconds, their_seconds))
        print(f"{len(geometries) - 1} later geometries: {our_seconds:.3f} s each, pw.x {their_seconds:.3f}", flush=True)
    exact = ours(course.atoms, geometries, convergence=TIGHT, **parameters)[1]
    print(f"Ratio of the best times: {np.divide(*np.min(times, axis=0)[::-1]):.2f}")
    print(f"Largest force error: {abs(our_forces - exact).max():.1e} eV/Å, pw.x {abs(their_forces - exact).max():.1e}")


if __name__ == "__main__":
    main()
