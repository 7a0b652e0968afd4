"""Each protocol's equilibrium volumes against all-electron ones, on 40 crystals that are drawn by a fixed rule.

    python benchmarks/protocol_volumes.py FITS.csv [fast balanced precise mesh] [--refine Al-fcc ...]

benchmarks/reference_crystals.py describes FITS.csv. Like its authors we use PBE with no spin and a Fermi-Dirac width of
0.0045 Ry. Our k-points are 0.15 Å⁻¹ apart, or 0.1 for the crystals to refine, and theirs 0.06. `mesh` gives what each
protocol's own mesh and smearing change, from the pressure and the energy at one volume, with the data sets of fast.

Each crystal is added to the results file as it ends, and is not run again.
"""

import argparse
import json
import random
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from ase.units import GPa
from reference_crystals import SMEARING, VOLUMES, Fit, crystal, equilibrium_volume, free_energy, read_fits

from ase_adaptive import AdaptiveDFT

PROTOCOLS = ("fast", "balanced", "precise")
# Those of the reference with at most three atoms in the primitive cell, which leaves out its trioxides.
UNARIES, OXIDES = ("fcc", "bcc", "sc", "diamond"), ("XO", "XO2", "X2O")
SEED, COUNT = 0, 40
SPACING, REFINED = 0.15, 0.1
# The SCF's error may move the volume by this share. Three volumes span 6%.
SCF_ERROR = 3e-4


def drawn(fits: dict[str, Fit]) -> list[str]:
    """Different elements from H to Bi, without the lanthanides and Tc, for which GPAW has no fits. Half are oxides."""
    elements = sorted({fit["element"] for fit in fits.values() if fit["gpaw_v0"]}, key=atomic_numbers.__getitem__)
    rng = random.Random(SEED)
    chosen = rng.sample([symbol for symbol in elements if atomic_numbers[symbol] <= 83], COUNT)
    return [f"{symbol}-{rng.choice(OXIDES if number % 2 else UNARIES)}" for number, symbol in enumerate(chosen)]


def calculator(protocol: str, spacing: float, convergence: dict[str, float]) -> AdaptiveDFT:
    return AdaptiveDFT(
        protocol=protocol,
        kpts={"spacing": spacing},
        smearing=SMEARING,
        spinpol=False,
        convergence=convergence,
        txt=None,
    )


def volume_error(fit: Fit, protocol: str, spacing: float) -> float:
    """In per cent."""
    exact, modulus = float(fit["ae_v0"]), float(fit["ae_b0"]) * GPa
    calc = calculator(protocol, 4 * spacing, {"energy": SCF_ERROR * 0.06 * modulus * exact, "forces": 1, "stress": 1})
    free_energy(fit, VOLUMES[0] * exact, calc)  # a coarse mesh gives a cheap start
    calc.set(kpts={"spacing": spacing})
    return 100 * (equilibrium_volume(fit, exact, calc) / exact - 1)


def mesh_errors(fit: Fit) -> dict[str, list[float]]:
    """For each protocol, of the volume in per cent and of the energy in meV per atom."""
    atoms = crystal(fit, float(fit["ae_v0"]))
    modulus = float(fit["ae_b0"]) * GPa
    atoms.calc = calculator("fast", SPACING, {"energy": 1e-5, "stress": 1e-3 * modulus})
    results = {}
    for name in *PROTOCOLS, None:
        own = AdaptiveDFT(protocol=name).parameters if name else {"kpts": {"spacing": SPACING}, "smearing": SMEARING}
        atoms.calc.set(kpts=own["kpts"], smearing=own["smearing"])
        pressure = -atoms.get_stress()[:3].mean()
        results[name] = np.array([100 * pressure / modulus, 1000 * atoms.get_potential_energy() / len(atoms)])
    return {name: (results[name] - results[None]).tolist() for name in PROTOCOLS}


def spread(errors: Any) -> str:
    return " | ".join(f"{value:.2f}" for value in np.percentile(np.abs(errors), [50, 90, 100]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fits", type=Path)
    parser.add_argument("parts", nargs="*", default=[*PROTOCOLS, "mesh"])
    parser.add_argument("--refine", nargs="*", default=[], metavar="CRYSTAL")
    parser.add_argument("--results", type=Path, default=Path("protocol_volumes.jsonl"))
    arguments = parser.parse_args()
    fits = read_fits(arguments.fits)
    names = drawn(fits)
    saved = dict(map(json.loads, arguments.results.read_text().splitlines())) if arguments.results.exists() else {}

    def result(part: str, name: str) -> Any:
        spacing = REFINED if name in arguments.refine and part != "mesh" else SPACING
        if (key := f"{part} {name} {spacing}") not in saved:
            saved[key] = mesh_errors(fits[name]) if part == "mesh" else volume_error(fits[name], part, spacing)
            with arguments.results.open("a") as stream:
                stream.write(json.dumps([key, saved[key]]) + "\n")
        return saved[key]

    if protocols := [part for part in arguments.parts if part != "mesh"]:
        print(f"| Crystal | {' | '.join(protocols)} |\n{'|---' * (len(protocols) + 1)}|")
        for name in names:
            print(f"| {name} | {' | '.join(f'{result(part, name):+.2f}' for part in protocols)} |", flush=True)
        print("\n| Protocol | Median/% | 90th percentile | Largest |\n|---|---|---|---|")
        for part in protocols:
            print(f"| {part} | {spread([result(part, name) for name in names])} |")
    if "mesh" in arguments.parts:
        print("\n| Own mesh of | Volume: median/% | 90th | Largest | Energy: median/meV | 90th | Largest |")
        for part in PROTOCOLS:
            volumes, energies = np.transpose([result("mesh", name)[part] for name in names])
            print(f"| {part} | {spread(volumes)} | {spread(energies)} |")


if __name__ == "__main__":
    main()
