"""Spin-orbit splittings against pw.x and GPAW, and the anisotropy of L1₀ FePt against pw.x.

    python benchmarks/spin_orbit.py "pw.x" FOLDER --gpaw PYTHON [gaas mos2 fept]

FOLDER holds PseudoDojo's fully relativistic PBE files, named like Ga.upf. PYTHON is one that has GPAW. Both codes get
the same data sets, cutoff and k-points, which are cheap, not converged. A missed limit gives exit code 1.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from against_pw import Bench, Figure, report, values
from ase import Atoms
from ase.build import bulk, mx2
from race import structure_of
from spinor_magnets import ECUT, SMEARING, iron_platinum

from ase_adaptive import AdaptiveDFT

PAW_ECUT = 400.0


def splitting(
    bench: Bench, gpaw: str | None, name: str, atoms: Atoms, mesh: list[int], point: list[float], depth: int
) -> Iterator[Figure]:
    """Between the top valence level at the point, and the one ``depth`` levels lower."""

    def of_levels(levels: np.ndarray, electrons: float) -> float:
        return float(levels[round(electrons) - 1] - levels[round(electrons) - 1 - depth]) * 1e3

    def ours(calc: AdaptiveDFT, **more: Any) -> float:
        bands = calc.fixed_density(kpts=[point], **more)
        return of_levels(bands.get_eigenvalues(0), calc.get_number_of_electrons())

    kpts = {"size": mesh, "gamma": True}
    calc = bench.calculator(atoms, ecut=ECUT, kpts=kpts, smearing=None, spinorbit=True)
    bench.run_pw(calc)
    electrons = calc.get_number_of_electrons()
    output = bench.run_pw(calc, control="calculation='bands'", kpts=np.array([point]), nbands=round(electrons) + 8)
    theirs = of_levels(values(output, "band_structure/ks_energies/eigenvalues")[0], electrons)
    yield Figure(f"{name}, against pw.x", abs(ours(calc) - theirs), 5, "meV", f"{ours(calc):.1f} and {theirs:.1f}")
    if gpaw:
        case = {"atoms": structure_of(atoms), "ecut": PAW_ECUT, "kpts": kpts, "point": point}
        script = Path(__file__).with_name("spin_orbit_gpaw.py")
        done = subprocess.run([gpaw, script], input=json.dumps(case), stdout=subprocess.PIPE, text=True, check=True)
        theirs = of_levels(*json.loads(done.stdout))
        for coupled, how in (True, "self-consistent"), (False, "at fixed density"):
            atoms.calc = AdaptiveDFT(pseudopotentials="gpaw", ecut=PAW_ECUT, kpts=kpts, spinorbit=coupled, txt=None)
            atoms.get_potential_energy()
            mine = ours(atoms.calc) if coupled else ours(atoms.calc, spinorbit=True)
            yield Figure(
                f"{name}, PAW {how}, against GPAW", abs(mine - theirs), 20, "meV", f"{mine:.1f} and {theirs:.1f}"
            )


def gaas(bench: Bench, gpaw: str | None) -> Iterator[Figure]:
    return splitting(bench, gpaw, "GaAs, split-off", bulk("GaAs", "zincblende", 5.653), [4, 4, 4], [0, 0, 0], 4)


def mos2(bench: Bench, gpaw: str | None) -> Iterator[Figure]:
    atoms = mx2(a=3.18, thickness=3.13, vacuum=4.5)
    atoms.pbc = True
    return splitting(bench, gpaw, "MoS2 at K", atoms, [6, 6, 1], [1 / 3, 1 / 3, 0], 1)


def fept(bench: Bench, gpaw: str | None) -> Iterator[Figure]:
    """The free energy with the moments along a, less that with them along c."""
    energies = []
    for axis in [1, 0, 0], [0, 0, 1]:
        atoms = iron_platinum()
        atoms.set_initial_magnetic_moments(np.outer([3, 0.3], axis))
        kpts = {"size": (6, 6, 4), "gamma": True}
        calc = bench.calculator(atoms, ecut=ECUT, kpts=kpts, smearing=SMEARING, spinorbit=True)
        energies.append([calc.results["free_energy"], values(bench.run_pw(calc), "total_energy/etot").item()])
    mine, theirs = np.subtract(*energies) * 1e3
    yield Figure("FePt, anisotropy", abs(mine / theirs - 1) * 100, 10, "%", f"{mine:.3f} and {theirs:.3f} meV")


CASES = {case.__name__: case for case in (gaas, mos2, fept)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pw", help='the command for pw.x, such as "mpirun -n 2 pw.x"')
    parser.add_argument("pseudopotentials", type=Path)
    parser.add_argument("cases", nargs="*", choices=list(CASES), help="by default all")
    parser.add_argument("--gpaw", help="a Python that has GPAW")
    arguments, verdicts = parser.parse_args(), []
    for name in arguments.cases or CASES:
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(arguments.pw, arguments.pseudopotentials.resolve(), Path(folder))
            verdicts += map(report, CASES[name](bench, arguments.gpaw))
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
