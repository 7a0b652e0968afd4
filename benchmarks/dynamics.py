"""What the second and later geometries cost.

python benchmarks/dynamics.py nve silicon|aluminium|magnesia [--steps 300] [--pseudopotentials gpaw]
python benchmarks/dynamics.py relaxation [--files FOLDER]

FOLDER holds PseudoDojo's PBE files, named like Pt.upf, and adds three systems.
"""

import argparse
import json
import resource
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.md import VelocityVerlet
from ase.optimize import BFGS

from ase_adaptive import AdaptiveDFT

TIGHT = {"energy": 1e-9, "forces": 3e-5}


def hot(element: str) -> tuple[Atoms, dict[str, Any]]:
    """A small cell with the kinetic energy of 600 K."""
    atoms = bulk("MgO", "rocksalt", 4.25, orthorhombic=True) if element == "MgO" else bulk(element, cubic=True)
    momenta = np.random.default_rng(0).standard_normal((len(atoms), 3))
    atoms.set_momenta(momenta - momenta.mean(axis=0))
    atoms.set_momenta(atoms.get_momenta() * np.sqrt(600 / atoms.get_temperature()))
    atoms.rattle(0.03, seed=0)
    return atoms, {
        "ecut": 500 if element == "MgO" else 220,
        "kpts": (2, 2, 2),
        "smearing": ("gaussian", 0.1) if element == "Al" else None,
    }


def nve(element: str, steps: int, threads: int | None, pseudopotentials: str) -> None:
    atoms, parameters = hot(element)
    parameters["pseudopotentials"] = pseudopotentials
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


def unrelaxed(files: Path | None) -> Iterator[tuple[Atoms, dict[str, Any]]]:
    def rattled(atoms: Atoms) -> Atoms:
        atoms.rattle(0.06, seed=1)
        return atoms

    yield rattled(bulk("Si", cubic=True)), {"ecut": 250, "kpts": (2, 2, 2)}
    yield rattled(molecule("H2O", vacuum=3.2)), {"ecut": 600}
    if files is not None:
        dojo = {"pseudopotentials": files}
        yield rattled(molecule("H2O", vacuum=3.2)), dojo
        yield rattled(bulk("MgO", "rocksalt", 4.25, cubic=True)), dojo | {"kpts": (2, 2, 2)}
        job = json.loads((Path(__file__).with_name("jobs") / "co_pt111.json").read_text())
        yield Atoms(**job["atoms"]), job["parameters"] | dojo


def relaxation(files: Path | None, threads: int | None) -> None:
    for atoms, parameters in unrelaxed(files):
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
        print(f"{atoms.symbols}: diagonalisations {counts.tolist()}; later H·ψ {share:.2f} of cold", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["nve", "relaxation"])
    parser.add_argument("element", nargs="?", default="silicon", choices=["silicon", "aluminium", "magnesia"])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--pseudopotentials", default="gth", help="for nve")
    parser.add_argument("--files", type=Path)
    parser.add_argument("--threads", type=int)
    args = parser.parse_args()
    if args.what == "nve":
        nve(
            {"silicon": "Si", "aluminium": "Al", "magnesia": "MgO"}[args.element],
            args.steps,
            args.threads,
            args.pseudopotentials,
        )
    else:
        warnings.filterwarnings("ignore", "ecut=")  # the cutoffs are cheap, not converged
        relaxation(args.files, args.threads)


if __name__ == "__main__":
    main()
