"""The true errors of energy, forces and stress along an SCF, over the estimates that decide when it stops.

    python benchmarks/stopping_rule.py gpaw [--ecut 450]

Each accepted step whose estimate is within a factor of 30 of the default bound on the forces is compared with a tight
calculation. A ratio above 1 means that the SCF could have stopped too early.
"""

import argparse
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.units import Bohr, Hartree

from ase_adaptive.parameters import Settings, normalise
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.plan import make_plan
from ase_adaptive.run.solution import Solution
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.driver import Scheme, Start, scf_steps
from ase_adaptive.scf.stopping import Errors

FORCES = 1e-3 * Bohr / Hartree


def systems() -> Iterator[tuple[str, Atoms, tuple[int, int, int]]]:
    slab = fcc111("Pt", (1, 1, 2), vacuum=4, periodic=True)
    add_adsorbate(slab, "O", 1.3, "fcc")
    yield "O on Pt", slab, (3, 3, 1)
    for name in "H2O", "CO", "NH3":
        yield name, molecule(name, vacuum=2.5, pbc=True), (1, 1, 1)
    crystals = {
        "Fe": bulk("Fe", cubic=True),
        "Cu": bulk("Cu", orthorhombic=True),
        "AlP": bulk("AlP", "zincblende", 5.45),
        "NaCl": bulk("NaCl", "rocksalt", 5.6),
        "ZnO": bulk("ZnO", "zincblende", 4.6),
        "TiN": bulk("TiN", "rocksalt", 4.24),
    }
    for name, atoms in crystals.items():
        atoms.positions[0] += 0.07
        yield name, atoms, (2, 2, 2)


def ratios(atoms: Atoms, keywords: dict[str, object]) -> np.ndarray:
    """For each step in range: true over estimated error of the energy, the forces and the stress."""
    plan, team, rows = make_plan(atoms, Settings.from_mapping(normalise(keywords))), Team(), []
    with team.working(1):
        model = assemble(plan, team)
        start = Start.cold(model, plan.choices.moments, plan.choices.bands)
        for step in scf_steps(start, Scheme(), Errors(1.0, FORCES / 100, 1.0)):
            if step.errors and (step.converged or FORCES / 10 < step.errors.forces < 30 * FORCES):
                solution = Solution(plan, model, model.in_double_precision(step.state), step.best_potential, False)
                rows.append((step.errors, (solution.state.energy, solution.forces, solution.stress)))
    *rows, (_, exact) = rows
    return np.array(
        [[abs(np.subtract(a, b)).max() for a, b in zip(found, exact, strict=True)] for _, found in rows]
    ).reshape(-1, 3) / np.reshape([[errors.energy, errors.forces, errors.stress] for errors, _ in rows], (-1, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pseudopotentials")
    parser.add_argument("--ecut", type=float, default=450)
    arguments = parser.parse_args()
    print("| System | Steps | Energy | Forces | Stress |\n" + "|---" * 5 + "|")
    for name, atoms, mesh in systems():
        keywords = {"kpts": {"size": mesh, "gamma": True}, "smearing": ("gaussian", 0.2)}
        found = ratios(atoms, keywords | vars(arguments))
        cells = " | ".join(f"{ratio:.2f}" for ratio in found.max(axis=0, initial=0))
        print(f"| {name} | {len(found)} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
