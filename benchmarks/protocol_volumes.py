"""Each protocol's equilibrium volumes against all-electron ones, on 40 crystals that are drawn by a fixed rule.

    python benchmarks/protocol_volumes.py FITS.csv [fast balanced precise mesh] [--refine Al-fcc ...]

benchmarks/reference_crystals.py describes FITS.csv. Like its authors we use PBE with no spin and a Fermi-Dirac width of
0.0045 Ry. Our k-points are 0.15 Å⁻¹ apart, or 0.1 for the crystals to refine, and theirs 0.06. A protocol's stress
is the slope of its energy, so the pressure at the all-electron volume gives its own. `mesh` gives what each protocol's
own mesh and smearing change, with the data sets of fast.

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
from reference_crystals import SMEARING, Fit, crystal, equilibrium_volume, read_fits

from ase_adaptive import AdaptiveDFT

PROTOCOLS = ("fast", "balanced", "precise")
# Those of the reference with at most three atoms in the primitive cell, which leaves out its trioxides.
UNARIES, OXIDES = ("fcc", "bcc", "sc", "diamond"), ("XO", "XO2", "X2O")
SEED, COUNT = 0, 40
SPACING, REFINED = 0.15, 0.1
# Of the bulk modulus, the bound on the SCF's error of the stress. The true error is about a tenth of the bound.
SCF_ERROR = 2e-3
# A typical dB/dP. It enters a volume's error only in second order.
STIFFENING = 4.5


def drawn(fits: dict[str, Fit]) -> list[str]:
    """Different elements from H to Bi, without the lanthanides and Tc, for which GPAW has no fits. Half are oxides."""
    elements = sorted({fit["element"] for fit in fits.values() if fit["gpaw_v0"]}, key=atomic_numbers.__getitem__)
    rng = random.Random(SEED)
    chosen = rng.sample([symbol for symbol in elements if atomic_numbers[symbol] <= 83], COUNT)
    return [f"{symbol}-{rng.choice(OXIDES if number % 2 else UNARIES)}" for number, symbol in enumerate(chosen)]


class Probe:
    """A crystal at its all-electron volume."""

    def __init__(self, fit: Fit, protocol: str) -> None:
        self._fit, self._volume, self._modulus = fit, float(fit["ae_v0"]), float(fit["ae_b0"]) * GPa
        self._atoms = crystal(fit, self._volume)
        convergence = {"energy": 1e-4, "forces": 1.0, "stress": max(SCF_ERROR * self._modulus, 1e-4)}
        self._atoms.calc = AdaptiveDFT(protocol=protocol, spinpol=False, convergence=convergence, txt=None)
        self.sampled({"spacing": 0.5}, SMEARING)  # a cheap start

    def sampled(self, kpts: Any, smearing: Any) -> list[float]:
        """The error of the volume in per cent, by Murnaghan's equation, and the energy in meV per atom."""
        atoms = self._atoms
        atoms.calc.set(kpts=kpts, smearing=smearing)
        ratio = (1 - STIFFENING * atoms.get_stress()[:3].mean() / self._modulus) ** (1 / STIFFENING)
        return [100 * (ratio - 1), 1000 * atoms.get_potential_energy() / len(atoms)]

    def from_energies(self, spacing: float) -> list[float]:
        calc, bound = self._atoms.calc, 0.01 * SCF_ERROR * self._modulus * self._volume
        calc.set(kpts={"spacing": spacing}, convergence={"energy": bound, "forces": 1.0, "stress": 1.0})
        return [100 * (equilibrium_volume(self._fit, self._volume, calc) / self._volume - 1)]


def measured(fit: Fit, part: str, spacing: float, by_energies: bool) -> Any:
    if part == "mesh":
        probe, own = Probe(fit, "fast"), {name: AdaptiveDFT(protocol=name).parameters for name in PROTOCOLS}
        results = {name: probe.sampled(own[name]["kpts"], own[name]["smearing"]) for name in PROTOCOLS}
        return results | {"reference": probe.sampled({"spacing": spacing}, SMEARING)}
    probe = Probe(fit, part)
    return probe.from_energies(spacing) if by_energies else probe.sampled({"spacing": spacing}, SMEARING)


def spread(errors: Any) -> str:
    return " | ".join(f"{value:.2f}" for value in np.percentile(np.abs(errors), [50, 90, 100]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fits", type=Path)
    parser.add_argument("parts", nargs="*", default=[*PROTOCOLS, "mesh"])
    parser.add_argument("--refine", nargs="*", default=[], metavar="CRYSTAL")
    parser.add_argument("--energies", action="store_true", help="fit three volumes, in over twice the time")
    parser.add_argument("--first", type=int, default=COUNT, help="so many of the crystals")
    parser.add_argument("--results", type=Path, default=Path("protocol_volumes.jsonl"))
    arguments = parser.parse_args()
    fits = read_fits(arguments.fits)
    names = drawn(fits)[: arguments.first]
    saved = dict(map(json.loads, arguments.results.read_text().splitlines())) if arguments.results.exists() else {}

    def result(part: str, name: str, spacing: float = SPACING, by_energies: bool = False) -> Any:
        if (key := f"{part} {name} {spacing}" + " energies" * by_energies) not in saved:
            saved[key] = measured(fits[name], part, spacing, by_energies)
            with arguments.results.open("a") as stream:
                stream.write(json.dumps([key, saved[key]]) + "\n")
        return saved[key]

    def error(part: str, name: str) -> float:
        return result(part, name, REFINED if name in arguments.refine else SPACING, arguments.energies)[0]

    if protocols := [part for part in arguments.parts if part != "mesh"]:
        print(f"| Crystal | {' | '.join(protocols)} |\n{'|---' * (len(protocols) + 1)}|")
        for name in names:
            print(f"| {name} | {' | '.join(f'{error(part, name):+.2f}' for part in protocols)} |", flush=True)
        print("\n| Protocol | Median/% | 90th percentile | Largest |\n|---|---|---|---|")
        for part in protocols:
            print(f"| {part} | {spread([error(part, name) for name in names])} |")
    if "mesh" in arguments.parts:
        print("\n| Mesh of | Volume: median/% | 90th | Largest | Energy: median/meV | 90th | Largest |")
        for part in PROTOCOLS:
            changes = np.array(
                [np.subtract(result("mesh", name)[part], result("mesh", name)["reference"]) for name in names]
            )
            print(f"| {part} | {spread(changes[:, 0])} | {spread(changes[:, 1])} |")


if __name__ == "__main__":
    main()
