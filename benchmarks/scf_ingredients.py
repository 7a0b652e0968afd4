"""What each ingredient of the default scheme gains, and how its count grows with the length of a metal.

python benchmarks/scf_ingredients.py ablation FOLDER     (PseudoDojo's PBE files, named like Fe.upf)
python benchmarks/scf_ingredients.py length
"""

import argparse
import importlib
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100
from counting import Record, count, run_missing, saved
from hard_set import ours
from hard_systems import hard_systems
from scf_table import built_rows

from ase_adaptive.scf.algorithms.corrected import CorrectedResponse


class ModelKernelOnly(CorrectedResponse):
    def kernel(self, density: np.ndarray) -> np.ndarray:
        self._kernel_terms.clear()
        return super().kernel(density)


# Each ingredient is taken out through the constants of its module in ase_adaptive.scf.
WITHOUT: dict[str, dict[str, object]] = {
    "nothing": {},
    "states at the Fermi level": {"response.local.METAL_WAVE_NUMBER": 1e-3},
    "polarisability": {"response.local.POLARISABILITY_SHARE": 0.01},
    "xc kernel": {"response.lda_kernel.XC_SHARE": 0.0},
    "single levels": {"response.frontier.MOST_LEVELS": 0, "response.frontier.LEVELS_PER_COMPACT_ORBITAL": 0},
    "crossings in the step": {"algorithms.newton.LINEAR_RANGE": np.inf},
    "strong transitions": {"response.transitions.STRONG_WEIGHT": np.inf},
    "transitions of shells": {
        "response.transitions.ONSITE_SHARE": 0.0,
        "response.local.DIFFUSE_POWER": 0,
        "response.local.COMPACT_LOSS": 0.0,
    },
    "secants": {"algorithms.secants.HISTORY": 0},
    "secants in the kernel": {"algorithms.adaptive.CorrectedResponse": ModelKernelOnly},
    "scaling of the screening": {"algorithms.corrected.SCALING_SECANTS": 0},
    "dropping old secants": {"algorithms.secants.MAX_ASYMMETRY": 1e6},
    "belief in measured soft modes": {"algorithms.newton.ANHARMONICITY": 1e12},
    "backtracking": {"algorithms.adaptive.CUTS": ()},
}
HARD = ("Cr2, antiparallel", "FeO", "fcc Fe, mixed moments", "Fe atom", "LiF at 4.5 Å", "Si p-n junction", "CeN")
LIMIT = 60


def slab(layers: int) -> tuple[Atoms, Record]:
    atoms = fcc100("Al", (1, 1, layers), vacuum=7, periodic=True)
    return atoms, {"ecut": 200, "kpts": {"size": (4, 4, 1), "gamma": True}}


def supercell(layers: int) -> tuple[Atoms, Record]:
    atoms = bulk("Al", cubic=True) * (1, 1, layers // 2)
    atoms.rattle(0.05, seed=0)
    return atoms, {"ecut": 200, "kpts": {"size": (2, 2, 1), "gamma": True}}


def without(ingredient: str, atoms: Atoms, parameters: Record) -> Record:
    """Runs in a process of its own, so the change does not last."""
    for name, value in WITHOUT[ingredient].items():
        module, constant = name.rsplit(".", 1)
        target = importlib.import_module(f"ase_adaptive.scf.{module}")
        assert hasattr(target, constant), name
        setattr(target, constant, value)
    return ours(atoms, parameters | {"maxiter": LIMIT})


def ablation(folder: Path, results: Path, processes: int) -> None:
    files = {"pseudopotentials": str(folder)}
    systems = {name: (atoms, files | given) for name, atoms, given in hard_systems() if name in HARD}
    (heusler,) = (row for row in built_rows() if row.name == "fe2mnal")
    systems["Fe2MnAl"] = heusler.atoms, heusler.parameters
    systems["Al slab, 40 layers"] = slab(40)
    jobs = [
        (f"{name} without {ingredient}", partial(without, ingredient, *system))
        for ingredient in WITHOUT
        for name, system in systems.items()
    ]
    run_missing(results, jobs, processes)
    print(f"| Without | {' | '.join(systems)} | Sum |\n" + "|---" * (len(systems) + 2) + "|")
    for ingredient in WITHOUT:
        counts = [(saved(results, f"{name} without {ingredient}") or {})["count"] for name in systems]
        total = f"{'' if all(counts) else '>'}{sum(steps or LIMIT for steps in counts)}"
        print(f"| {ingredient} | {' | '.join(str(steps or f'>{LIMIT}') for steps in counts)} | {total} |")


def length(results: Path, processes: int) -> None:
    jobs = [
        (f"Al {build.__name__}, {layers} layers", partial(count, *build(layers)))
        for build in (slab, supercell)
        for layers in (10, 20, 40)
    ]
    run_missing(results, jobs, processes)
    for name, _ in jobs:
        print(f"{name}: {(saved(results, name) or {})['count']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["ablation", "length"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--results", type=Path, default=Path("results/scf_ingredients"))
    parser.add_argument("--processes", type=int, default=1)
    args = parser.parse_args()
    if args.what == "length":
        length(args.results, args.processes)
    elif args.folder is None:
        parser.error("the ablation needs a folder of pseudopotentials")
    else:
        ablation(args.folder.resolve(), args.results, args.processes)


if __name__ == "__main__":
    main()
