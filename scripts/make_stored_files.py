"""Writes one small file of each kind that users store, for tests/restart/test_stored_files.py.

    python -m scripts.make_stored_files tests/data/release-X.Y.Z

Run it once, with the release that introduces a format. Later releases must open these files, so never write them again.
"""

import json
import os
import pickle
import sys
import warnings
from pathlib import Path

import ase.db
import ase.io
from ase import Atoms

from ase_adaptive import AdaptiveDFT
from tests.pseudo_files import write_upf


def dimer(**keywords: object) -> Atoms:
    """With spin, a fixed moment, U, and one tabulated pseudopotential beside one of the embedded table."""
    atoms = Atoms("SiH", [(0, 0, 0), (0.9, 0.8, 0.9)], cell=(3.2, 3.3, 3.4), pbc=True, magmoms=(0.6, 0.4))
    physics = {"xc": "LDA", "ecut": 100, "kpts": (2, 1, 1), "smearing": ("gaussian", 0.3), "fixmagmom": 1}
    data = {"pseudopotentials": {"Si": "Si.upf", "H": "gth"}, "hubbard": {"Si": {"3p": 2.0}}}
    atoms.calc = AdaptiveDFT(**physics, **data, txt=None, threads=1, **keywords)
    return atoms


def results(atoms: Atoms) -> dict[str, object]:
    return {
        "free_energy": atoms.get_potential_energy(force_consistent=True),
        "forces": atoms.get_forces().tolist(),
        "magmoms": atoms.get_magnetic_moments().tolist(),
        "density_at_origin": float(atoms.calc.get_pseudo_density()[0, 0, 0]),
        "hubbard": atoms.calc.get_hubbard_occupations()[0, "3p"].tolist(),
        "cold_residual": atoms.calc.scf_history[0].residual,
    }


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    folder.mkdir(exist_ok=True)
    os.chdir(folder)
    write_upf(Path("Si.upf"), ("Si", "GTH-PADE-q4"), mesh="log")
    atoms = dimer(checkpoint="checkpoint.npz")
    expected = {"first": results(atoms)}
    atoms.calc.set(checkpoint=None)
    atoms.calc.write("restart.npz", orbitals=True)
    ase.db.connect("results.db").write(atoms)
    with ase.io.Trajectory("geometries.traj", "w") as trajectory:
        for _ in range(3):
            atoms.positions[1, 0] += 0.01
            atoms.get_forces()
            trajectory.write(atoms)
    expected["last"] = results(atoms) | {"cold_residual": expected["first"]["cold_residual"]}
    Path("atoms.pickle").write_bytes(pickle.dumps(atoms))
    outputs = atoms.calc.scf_history, atoms.calc.get_lowdin_populations(), atoms.calc.get_projected_dos(npts=5)
    Path("outputs.pickle").write_bytes(pickle.dumps(outputs))
    augmented = Atoms("LiH", atoms.positions, cell=atoms.cell, pbc=True, magmoms=(0.5, 0.5))
    augmented.calc = AdaptiveDFT(pseudopotentials="gpaw", ecut=120, kpts=(1, 1, 1), fixmagmom=2, txt=None, threads=1)
    expected["paw"] = {
        "forces": augmented.get_forces().tolist(),
        "cold_residual": augmented.calc.scf_history[0].residual,
    }
    augmented.calc.write("paw.npz", orbitals=True)
    Path("expected.json").write_text(json.dumps(expected) + "\n")
    Path("Si.upf").unlink()  # the stored files must do without it


if __name__ == "__main__":
    main(Path(sys.argv[1]))
