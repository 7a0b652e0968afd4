"""Steps and whole-process times against pw.x on eight non-collinear magnets, with no keyword for the SCF.

    python benchmarks/spinor_magnets.py SCALAR RELATIVISTIC --pw "mpirun -n 2 pw.x -nk 2" [--only NAME ...]

The folders hold PseudoDojo's PBE files, scalar and fully relativistic, named like Fe.upf. Run nothing else meanwhile.
Cutoff and meshes are cheap, not converged. Both codes get the same, and the same initial moments.
"""

import argparse
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from quantum_espresso import run_pw
from race import Job, ours, structure_of

ECUT, SMEARING, CONV_THR = 816.0, ("gaussian", 0.2), 1e-7


def direction(polar: float, azimuth: float = 0.0) -> np.ndarray:
    theta, phi = np.radians([polar, azimuth])
    return np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def random_directions(count: int, seed: int) -> np.ndarray:
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def iron_platinum() -> Atoms:
    """L1₀, in its primitive cell."""
    return Atoms("FePt", scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], cell=[2.73, 2.73, 3.72], pbc=True)


def job(atoms: Atoms, moments: list[np.ndarray] | np.ndarray, mesh: list[int], spinorbit: bool = False) -> Job:
    parameters = {"ecut": ECUT, "smearing": SMEARING, "kpts": {"size": mesh, "gamma": True}, "spinorbit": spinorbit}
    return {"atoms": structure_of(atoms) | {"magmoms": np.array(moments).tolist()}, "parameters": parameters}


def magnets() -> dict[str, Job]:
    none = np.zeros(3)
    monolayer = Atoms(
        "Cr3",
        [[0, 0, 0], [0, 2.7, 0], [2.3383, 1.35, 0]],
        cell=[[4.6766, 0, 0], [-2.3383, 4.05, 0], [0, 0, 6]],
        pbc=True,
    )
    trimer = Atoms("Cr3", [[0, 0, 0], [2.7, 0, 0], [1.35, 2.34, 0]], cell=[7, 6.6, 5], pbc=True)
    nickel_oxide = Atoms(
        "Ni2O2",
        scaled_positions=np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1]),
        cell=4.17 * (np.eye(3) + 1) / 2,
        pbc=True,
    )
    kagome = bulk("Mn", "fcc", 3.83, cubic=True)
    kagome.symbols[0] = "Pt"
    triangle = [none, *(3 * (3 * axis - 1) / np.sqrt(6) for axis in np.eye(3))]
    return {
        "bcc Fe2, canted": job(bulk("Fe", cubic=True), [2.3 * direction(0), 2.3 * direction(70)], [4, 4, 4]),
        "fcc Fe4, random": job(bulk("Fe", "fcc", 3.65, cubic=True), 2.3 * random_directions(4, 0), [2, 2, 2]),
        "Cr monolayer, random": job(monolayer, 4 * random_directions(3, 1), [2, 2, 1]),
        "Cr3 trimer, random": job(trimer, 4 * random_directions(3, 2), [1, 1, 1]),
        "NiO, canted": job(nickel_oxide, [1.5 * direction(0), 1.5 * direction(120), none, none], [2, 2, 2]),
        "Mn3Pt, triangular, coupled": job(kagome, triangle, [3, 3, 3], spinorbit=True),
        "hcp Co, canted, coupled": job(bulk("Co"), [1.7 * direction(25), 1.7 * direction(25, 180)], [4, 4, 3], True),
        "FePt, tilted, coupled": job(iron_platinum(), [3 * direction(30), 0.3 * direction(30)], [3, 3, 2], True),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scalar", type=Path)
    parser.add_argument("relativistic", type=Path)
    parser.add_argument("--pw", help="the command that runs pw.x")
    parser.add_argument("--only", nargs="+", default=[""], help="beginnings of names")
    args = parser.parse_args()
    print("| Magnet | Steps | Seconds | pw.x steps | Seconds | Ratio | pw.x ends above us, meV/atom |")
    print("|---" * 7 + "|")
    for name, case in magnets().items():
        if not name.startswith(tuple(args.only)):
            continue
        parameters, atoms = case["parameters"], Atoms(**case["atoms"])
        parameters["pseudopotentials"] = str((args.relativistic if parameters["spinorbit"] else args.scalar).resolve())
        mine = ours(case)
        line = f"| {name} | {mine['steps']} | {mine['seconds']:.1f} |"
        if args.pw:
            other = run_pw(args.pw, atoms, parameters, electrons=f"conv_thr={CONV_THR}")
            line += f" {other.iterations} | {other.seconds:.1f} | {other.seconds / mine['seconds']:.1f} |"
            above = [f"{(energy - mine['energy']) / len(atoms) * 1e3:.2f}" for energy in other.free_energies]
            line += f" {above[-1] if other.converged else 'not converged'} |"
        print(line, flush=True)


if __name__ == "__main__":
    main()
