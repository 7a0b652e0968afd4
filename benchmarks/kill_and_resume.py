"""Kill a calculation with SIGKILL at random moments, and resume it from its checkpoint each time.

    python benchmarks/kill_and_resume.py [--kills 20] [--seed 0]

Half of the kills come at a random time during the SCF, and half as soon as a randomly chosen write has begun.
The exit code is 1 unless every resumed job ends with the energy of an undisturbed one, and leaves no draft behind.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ase import Atoms

from ase_adaptive import AdaptiveDFT

TOLERANCE = 1e-8  # eV per atom


def job(folder: Path) -> None:
    """The script that a user would submit again. It says when it starts, and ends with its result."""
    atoms = Atoms(
        "Si2", [(0.05, 0, 0.02), (1.36, 1.36, 1.36)], cell=[(0, 2.72, 2.72), (2.72, 0, 2.72), (2.72, 2.72, 0)]
    )
    atoms.pbc = True
    atoms.calc = AdaptiveDFT(
        ecut=200, kpts=(3, 3, 3), convergence={"energy": 1e-10}, checkpoint=folder / "state", txt=None, threads=1
    )
    print("starting", flush=True)
    energy, history = atoms.get_potential_energy() / len(atoms), atoms.calc.scf_history
    print(json.dumps({"energy": energy, "steps": len(history), "seconds": history[-1].seconds}))


def submit(folder: Path) -> subprocess.Popen[str]:
    process = subprocess.Popen([sys.executable, __file__, "--job", str(folder)], stdout=subprocess.PIPE, text=True)
    assert process.stdout is not None
    process.stdout.readline()
    return process


def finish(folder: Path) -> dict[str, float]:
    with submit(folder) as process:
        assert process.stdout is not None
        return json.loads(process.stdout.read())


def drafts(folder: Path) -> set[Path]:
    return set(folder.glob(".*.draft"))


def kill(folder: Path, seconds: float, writes: int) -> bool:
    """After so many seconds and once so many writes have begun. False if the job ended first."""
    with submit(folder) as process:
        time.sleep(seconds)
        seen: set[Path] = set()
        while len(seen) < writes and process.poll() is None:
            seen |= drafts(folder)
        process.kill()
        return process.wait() < 0


def main(kills: int, seed: int) -> int:
    with tempfile.TemporaryDirectory() as name:
        reference = finish(Path(name))
    generator, errors, in_write, left = random.Random(seed), [], 0, 0
    print(f"Undisturbed: {reference['energy']:.10f} eV per atom in {reference['steps']} steps")
    print(f"{'kill':>4}  {'had left':22}{'steps to finish':>16}{'error/eV per atom':>19}")
    while len(errors) < kills:
        with tempfile.TemporaryDirectory() as name:
            folder, timed = Path(name), len(errors) % 2 == 0
            seconds = generator.uniform(0, reference["seconds"]) if timed else 0
            if not kill(folder, seconds, 0 if timed else generator.randint(1, int(reference["steps"]))):
                continue
            found = ["checkpoint"] * (folder / "state").exists() + ["draft"] * len(drafts(folder))
            result = finish(folder)
            in_write, left = in_write + ("draft" in found), left + len(drafts(folder))
        errors.append(abs(result["energy"] - reference["energy"]))
        print(f"{len(errors):4}  {' and '.join(found) or 'nothing':22}{result['steps']:16}{errors[-1]:19.1e}")
    print(f"{kills} kills, {in_write} in a write; largest error {max(errors):.1e} eV per atom; {left} drafts left")
    return int(max(errors) > TOLERANCE or left > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--job", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        job(arguments.job)
    else:
        sys.exit(main(arguments.kills, arguments.seed))
