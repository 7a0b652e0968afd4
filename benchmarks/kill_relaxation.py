"""Kill a relaxation from the command line at random moments, and submit the same command again each time.

    python benchmarks/kill_relaxation.py [--kills 10] [--seed 0]

Each kill is SIGKILL or SIGTERM, after a random time that spreads the kills over the whole relaxation. The exit
code is 1 unless the job ends at the geometry and energy of an undisturbed one, both with and without --cell.
"""

import argparse
import json
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk
from ase.io import read

COMMAND = "relax si.extxyz --ecut 150 --kpts 2x2x2 --gamma --fmax 0.002 --threads 1 --json"
TOLERANCES = {"energy": 1e-5, "positions": 1e-3, "cell": 1e-3}  # eV and Å


def submit(folder: Path, options: list[str]) -> subprocess.Popen[str]:
    """Returns once the job has read its input."""
    words = [sys.executable, "-m", "ase_adaptive", *COMMAND.split(), *options]
    process = subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert process.stderr is not None
    process.stderr.readline()
    return process


def result(process: subprocess.Popen[str]) -> dict[str, Any]:
    output, errors = process.communicate()
    if process.returncode:
        sys.exit(errors)
    return json.loads(output)


def survives(options: list[str], kills: int, rng: random.Random, root: Path) -> bool:
    atoms, calm, troubled = bulk("Si", a=5.3), root / "calm", root / "troubled"
    atoms.positions[1] += (0.45, 0.2, -0.3)
    for folder in calm, troubled:
        folder.mkdir()
        atoms.write(folder / "si.extxyz")
    process, began = submit(calm, options), time.monotonic()
    expected = result(process)
    longest = (time.monotonic() - began) * (2 / kills + 1 / expected["steps"])

    trajectory, frames = troubled / "si-relax.traj", []
    while len(frames) < kills:
        process = submit(troubled, options)
        time.sleep(rng.uniform(0, longest))
        process.send_signal(rng.choice([signal.SIGKILL, signal.SIGTERM]))
        process.communicate()
        if process.returncode:  # else it had ended before the signal
            frames.append(len(read(trajectory, ":")) if trajectory.exists() else 0)
    found = result(submit(troubled, options))

    errors = {name: abs(np.subtract(found[name], expected[name])).max() for name in TOLERANCES}
    strays = {path.name for path in troubled.iterdir()} - {path.name for path in calm.iterdir()}
    print(f"relax {' '.join(options)}: {found['steps']} steps, undisturbed {expected['steps']}")
    print(f"  frames after each kill: {frames}; stray files: {sorted(strays)}")
    print("  differences: " + ", ".join(f"{name} {error:.1e}" for name, error in errors.items()))
    return frames == sorted(frames) and not strays and all(errors[name] < TOLERANCES[name] for name in errors)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, outcomes = random.Random(arguments.seed), []
    for options in [], ["--cell"]:
        with tempfile.TemporaryDirectory() as folder:
            outcomes.append(survives(options, arguments.kills, rng, Path(folder)))
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
