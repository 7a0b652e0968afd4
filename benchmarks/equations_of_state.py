"""Equations of state of cubic elemental crystals, against all-electron ones.

    python benchmarks/equations_of_state.py REFERENCE.csv PSEUDOPOTENTIALS [Al-fcc Si-diamond ...]

The reference is that of Bosoni et al., Nat. Rev. Phys. 6, 45 (2024), as a table with the columns element, structure,
v0_A3_per_atom and b0_GPa, and optionally dojo04_v0_A3_per_atom for ABINIT with PseudoDojo 0.4. Like it, we use PBE with
no spin, and fit the free energy at a Fermi-Dirac width of 0.0045 Ry within ±6% of its volume. Our mesh is coarser.

Each crystal is added to the results file as it ends. One that is there with the same settings is not run again.
"""

import argparse
import csv
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk
from ase.calculators.calculator import CalculatorError
from ase.units import GPa, Rydberg

from ase_adaptive import AdaptiveDFT, recommended_ecut
from ase_adaptive.numerics.birch_murnaghan import BirchMurnaghan

CRYSTALS = [
    *("Li-bcc", "C-diamond", "Mg-fcc", "Al-fcc", "Si-diamond", "Ca-fcc", "V-bcc"),
    *("Cu-fcc", "Ge-diamond", "Mo-bcc", "Ag-fcc", "W-bcc", "Au-fcc", "Pb-fcc"),
]
ATOMS_PER_CUBE = {"sc": 1, "bcc": 2, "fcc": 4, "diamond": 8}


def read_reference(path: Path) -> dict[str, dict[str, str]]:
    lines = (line for line in path.read_text().splitlines() if not line.startswith("#"))
    return {f"{row['element']}-{row['structure']}": row for row in csv.DictReader(lines) if row["v0_A3_per_atom"]}


def equation_of_state(row: dict[str, str], settings: dict[str, Any], threads: int | None) -> dict[str, Any]:
    element, structure = row["element"], row["structure"]
    # From the largest volume down, since its FFT grid then serves them all.
    volumes = float(row["v0_A3_per_atom"]) * np.linspace(1.06, 0.94, settings["points"])
    crystals = [bulk(element, structure, a=np.cbrt(volume * ATOMS_PER_CUBE[structure])) for volume in volumes]
    size = int(np.ceil(2 * np.pi * crystals[-1].cell.reciprocal().lengths()[0] / settings["spacing"]))
    ecut = settings["ecut_factor"] * recommended_ecut([element], settings["pseudopotentials"])
    calc = AdaptiveDFT(
        pseudopotentials=settings["pseudopotentials"],
        ecut=ecut,
        kpts={"size": [size] * 3, "gamma": True},
        smearing=("fermi-dirac", 0.0045 * Rydberg),
        spinpol=False,
        convergence={"energy": 1e-6, "stress": 1.0},  # only energies are fitted
        threads=threads,
        txt=None,
    )
    energies = []
    for atoms in crystals:
        atoms.set_initial_magnetic_moments(None)
        atoms.calc = calc
        energies.append(atoms.get_potential_energy(force_consistent=True) / len(atoms))
    result = {"ecut": ecut, "mesh": size, "volumes": volumes.tolist(), "energies": energies}
    if (fit := BirchMurnaghan.fit(volumes, np.array(energies))) is None:
        return result
    misfit = float(abs(fit.energies(volumes) - energies).max())
    return result | {"v0": fit.volume, "b0": fit.modulus / GPa, "b1": fit.derivative, "misfit": misfit}


def table_row(name: str, result: dict[str, Any], row: dict[str, str]) -> str:
    def against(key: str, column: str) -> str:
        return f"{100 * (result[key] / float(row[column]) - 1):+.2f}" if row.get(column) else ""

    cells = [name, f"{result['ecut']:.0f}", f"{result['mesh']}³"]
    if "v0" not in result:
        return f"| {' | '.join(cells)} | no minimum |"
    cells += [f"{result['v0']:.3f}", against("v0", "v0_A3_per_atom"), against("v0", "dojo04_v0_A3_per_atom")]
    cells += [f"{result['b0']:.1f}", against("b0", "b0_GPa"), f"{result['misfit'] * 1e3:.3f}"]
    return f"| {' | '.join(cells)} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reference", type=Path)
    parser.add_argument("pseudopotentials", help="gth, pseudodojo or a folder")
    parser.add_argument("crystals", nargs="*", default=CRYSTALS, help=f"by default {' '.join(CRYSTALS)}")
    parser.add_argument("--results", type=Path, default=Path("equations_of_state.jsonl"))
    parser.add_argument("--spacing", type=float, default=0.15, help="of the k-points in 1/Å; the reference has 0.06")
    parser.add_argument("--points", type=int, default=5, choices=range(5, 12), help="the reference has 7 volumes")
    parser.add_argument("--ecut-factor", type=float, default=1.0, help="times the default cutoff")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    reference = read_reference(arguments.reference)
    if unknown := [name for name in arguments.crystals if name not in reference]:
        parser.error(f"the reference has no {', '.join(unknown)}; names are like Al-fcc")

    settings = {name: getattr(arguments, name) for name in ("pseudopotentials", "spacing", "points", "ecut_factor")}
    saved = map(json.loads, arguments.results.read_text().splitlines()) if arguments.results.exists() else []
    results = {entry["crystal"]: entry for entry in saved if entry["settings"] == settings}
    columns = (
        "Crystal,Cutoff/eV,Mesh,V0/Å³,Against all-electron/%,Against ABINIT/%,B0/GPa,Against all-electron/%,Misfit/meV"
    )
    print(f"| {columns.replace(',', ' | ')} |\n{'|---' * 9}|", flush=True)
    failed = False
    for name in arguments.crystals:
        if name not in results:
            try:
                result = equation_of_state(reference[name], settings, arguments.threads)
            except CalculatorError as error:
                print(f"{name} failed: {error}", file=sys.stderr)
                failed = True
                continue
            results[name] = {"crystal": name, "settings": settings, **result}
            with arguments.results.open("a") as stream:
                stream.write(json.dumps(results[name]) + "\n")
        print(table_row(name, results[name], reference[name]), flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
