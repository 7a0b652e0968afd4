"""Whether the defaults are sound: lattice constants without any keyword, and an SCF for every element of a table.

    python benchmarks/defaults.py lattice
    python benchmarks/defaults.py elements [--ecut 600] [--pseudopotentials gpaw]

The default's lattice constant is the minimum of its energies in three cells. The reference has 1.6 times the cutoff and
1.4 times the k-points along each axis: its pressure at that minimum, over the bulk modulus, says how far its own is.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.data import atomic_numbers, covalent_radii, reference_states
from counting import Record, run_missing, saved
from hard_set import ours

from ase_adaptive import AdaptiveDFT, recommended_ecut
from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.library import load_pseudopotentials

CRYSTALS = {
    "Si": ("diamond", 5.47),
    "Al": ("fcc", 4.04),
    "Cu": ("fcc", 3.64),
    "Fe": ("bcc", 2.84),
    "MgO": ("rocksalt", 4.25),
}


def lattice_constant(formula: str) -> Record:
    began, (structure, guess) = time.process_time(), CRYSTALS[formula]
    calc, lengths = AdaptiveDFT(txt=None, threads=1), guess * np.array([1.012, 1.0, 0.988])
    energies = [calc.get_potential_energy(bulk(formula, structure, length)) for length in lengths]
    parabola = np.polynomial.Polynomial.fit(lengths**-2, energies, 2)  # Birch-Murnaghan with B′ = 4
    a, chosen = float(parabola.deriv().roots()[0] ** -0.5), calc.resolved_parameters
    atoms, ecut, mesh = bulk(formula, structure, a), chosen["ecut"], chosen["kpts"]["size"][0]
    modulus = 4 * parabola.deriv(2)(a**-2) / (9 * a**4 * atoms.get_volume())
    calc.set(ecut=1.6 * ecut, kpts={"size": [round(1.4 * mesh)] * 3, "gamma": True})
    reference = a * (1 - calc.get_stress(atoms)[0] / (3 * modulus))
    seconds, steps = time.process_time() - began, len(calc.scf_history)
    return {"a": a, "reference": reference, "ecut": ecut, "mesh": mesh, "count": steps, "seconds": seconds}


def lattice(results: Path, processes: int) -> None:
    run_missing(results, [(formula, partial(lattice_constant, formula)) for formula in CRYSTALS], processes)
    print("| Crystal | Cutoff/eV | Mesh | a/Å | Reference a/Å | Difference |\n" + "|---" * 6 + "|")
    for formula in CRYSTALS:
        run = saved(results, formula) or {}
        lengths = f"{run['a']:.4f} | {run['reference']:.4f} | {run['a'] / run['reference'] - 1:+.2%}"
        print(f"| {formula} | {run['ecut']:.0f} | {run['mesh']}³ | {lengths} |")


def simple_solid(symbol: str) -> Atoms:
    """The element's own lattice if that is cubic with one atom; else fcc, with neighbours about a bond apart."""
    state = reference_states[atomic_numbers[symbol]] or {}
    if state.get("symmetry") in ("fcc", "bcc"):
        return bulk(symbol)
    distance = state["a"] if state.get("symmetry") == "hcp" else 2.2 * max(covalent_radii[atomic_numbers[symbol]], 0.8)
    atoms = bulk(symbol, "fcc", distance * 2**0.5)
    atoms.set_initial_magnetic_moments([2.0 if symbol in ("Mn", "Co") else 0.0])
    return atoms


def elements(results: Path, processes: int, most_ecut: float, mesh: int | None, table: str) -> None:
    jobs = []
    for symbol in list(atomic_numbers)[1:]:
        try:
            load_pseudopotentials([symbol], table, "PBE")
        except BadInput as error:
            if "has no" not in str(error):
                print(f"{symbol} is refused: {error}")
            continue
        parameters = {
            "pseudopotentials": table,
            "ecut": min(recommended_ecut([symbol], table), most_ecut),
            "kpts": mesh and {"size": [mesh] * 3, "gamma": True},
        }
        jobs.append((f"element {symbol}", partial(ours, simple_solid(symbol), parameters)))
    run_missing(results, jobs, processes)
    counts = {name.split()[1]: (saved(results, name) or {})["count"] for name, _ in jobs}
    done = [steps for steps in counts.values() if steps]
    print(f"{len(done)} of {len(counts)} converge, in {min(done)} to {max(done)} steps (median {np.median(done):g})")
    print("Failed:", ", ".join(symbol for symbol, steps in counts.items() if not steps) or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["lattice", "elements"])
    parser.add_argument("--ecut", type=float, default=np.inf, help="a cap on the cutoff of the elements, in eV")
    parser.add_argument("--pseudopotentials", default="gth", help="a table or a folder, for the elements")
    parser.add_argument("--mesh", type=int, help="k-points along each axis for the elements")
    parser.add_argument("--results", type=Path, default=Path("results/defaults"))
    parser.add_argument("--processes", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.what == "lattice":
        lattice(args.results, args.processes)
    else:
        elements(args.results, args.processes, args.ecut, args.mesh, args.pseudopotentials)


if __name__ == "__main__":
    main()
