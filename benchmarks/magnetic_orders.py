"""Whether the magnetic search finds the known orders of Fe, Cr, MnO and NiO, with no hint from initial moments.

    python benchmarks/magnetic_orders.py [--only NAME ...] [--ecut 400]

The data sets are "gpaw", the functional is PBE, and the lattice constants are the measured ones. Each cell holds rival
orders too: that of the oxides has four formula units, and so room for types I and II. Cr's is the commensurate
antiferromagnet, since its spin-density wave is 21 cells long.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk

from ase_adaptive import search_magnetic_states


def magnets() -> Iterator[tuple[str, Atoms, dict[str, Any], np.ndarray]]:
    """Each with the wave vector of its known order, in 1/Å."""
    for name, a, wave in ("Fe", 2.87, (0, 0, 0)), ("Cr", 2.88, (1, 0, 0)):
        atoms = bulk(name, "bcc", a, cubic=True)
        atoms.set_initial_magnetic_moments(None)
        yield name, atoms, {"kpts": {"size": (8, 8, 8), "gamma": True}}, 2 * np.pi / a * np.array(wave)
    for metal, a, u in ("Mn", 4.445, 4.0), ("Ni", 4.17, 6.0):
        keywords = {"kpts": {"size": (2, 2, 4), "gamma": True}, "hubbard": {metal: u}}
        yield f"{metal}O", bulk(f"{metal}O", "rocksalt", a) * (2, 2, 1), keywords, np.pi / a * np.array((-1, 1, 1))


def has_order(state: Atoms, wave: np.ndarray) -> bool:
    """Whether the metal's moments follow this wave, or its mirror image with x and y exchanged."""
    metal = state.numbers == state.numbers[0]
    moments = state.get_magnetic_moments()[metal]
    patterns = np.cos([wave, wave[[1, 0, 2]]] @ state.positions[metal].T)
    return bool(abs(moments).min() > 0.1 and np.isclose(abs(patterns @ np.sign(moments)), len(moments)).any())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=[name for name, *_ in magnets()])
    parser.add_argument("--ecut", type=float, default=400.0, help="in eV")
    args = parser.parse_args()
    print("| System | Lowest state | Known order | Moment | Others, meV/atom above | Starts converged | Seconds |")
    print("|---" * 7 + "|")
    for name, atoms, keywords, wave in magnets():
        if args.only and name not in args.only:
            continue
        began = time.process_time()
        states = search_magnetic_states(atoms, pseudopotentials="gpaw", ecut=args.ecut, txt=None, threads=1, **keywords)
        orders = [state.info["magnetic_order"] for state in states]
        energies = np.array([state.get_potential_energy(force_consistent=True) for state in states]) / len(atoms)
        others = ", ".join(f"{o} {1e3 * (e - energies[0]):.0f}" for o, e in zip(orders[1:], energies[1:], strict=True))
        print(
            f"| {name} | {orders[0]} | {'yes' if has_order(states[0], wave) else 'no'} | "
            f"{abs(states[0].get_magnetic_moments()).max():.2f} | {others} | "
            f"{sum(len(state.info['magnetic_starts']) for state in states)} | {time.process_time() - began:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
