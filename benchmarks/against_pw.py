"""Bands, a phonon, DFT+U and work functions against Quantum ESPRESSO, and isolated molecules against a larger box.

    python benchmarks/against_pw.py "pw.x" FOLDER [silicon phonon nio slab molecules]

FOLDER holds PseudoDojo's PBE files for Si, Ni, O, Al, H and N, named like Si.upf. Both codes get the same files,
cutoff, FFT grid and k-points. These are chosen to be cheap, not converged: the test is that the codes agree.
They also need pp.x and ph.x, which are looked for beside pw.x. The exit code is 1 if any figure misses its limit.
"""

import argparse
import re
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100, molecule
from ase.dft.bandgap import bandgap
from ase.eos import calculate_eos
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import Bohr, Hartree, Rydberg
from ase.vibrations import Vibrations
from quantum_espresso import launch, run_pw

from ase_adaptive import AdaptiveDFT


class Figure(NamedTuple):
    what: str
    difference: float
    limit: float
    unit: str
    context: str = ""


def report(figure: Figure) -> bool:
    """Prints it, and says whether it is within its limit."""
    what, difference, limit, unit, context = figure
    verdict = "ok" if difference <= limit else "MISSED"
    print(f"{what:56}{difference:8.3f} {unit:9} limit {limit:<3g} {verdict:7}{context}", flush=True)
    return verdict == "ok"


@dataclass
class Bench:
    pw: str
    source: Path
    folder: Path

    def calculator(self, atoms: Atoms, **keywords: Any) -> AdaptiveDFT:
        atoms.calc = AdaptiveDFT(pseudopotentials=self.source, txt=None, **keywords)
        atoms.get_potential_energy()
        return atoms.calc

    def run_pw(
        self, calc: AdaptiveDFT, cards: str = "", control: str = "", system: str = "", **changes: Any
    ) -> ElementTree.Element:
        """The output of pw.x for the atoms, keywords, bands and grid of a finished calculation of ours."""
        parameters = {**calc.parameters, "nbands": calc.get_number_of_bands(), **changes}
        grid = "".join(f"nr{axis}={n}, nr{axis}s={n}, " for axis, n in enumerate(calc.get_number_of_grid_points(), 1))
        run_pw(
            self.pw,
            calc.get_atoms(),
            parameters,
            cards,
            keep=self.folder,
            control=f"disk_io='low', {control}",
            system=f"{grid}nbnd={parameters['nbands']}, {system}",
            electrons="conv_thr=1e-10, diago_full_acc=.true.",
        )
        output = ElementTree.parse(self.folder / "pwscf.save" / "data-file-schema.xml").find("output")
        assert output is not None
        return output

    def planar_potential(self, shape: tuple[int, ...]) -> np.ndarray:
        """pp.x's electrostatic potential after the last run of pw.x, averaged over planes of the third axis."""
        launch(
            self.pw.replace("pw.x", "pp.x"), self.folder, "&inputpp\noutdir='.', plot_num=11, filplot='potential'\n/"
        )
        values = np.array((self.folder / "potential").read_text().split()[-np.prod(shape) :], float)
        return values.reshape(shape[2], -1).mean(axis=1) * Rydberg

    def gamma_phonons(self) -> np.ndarray:
        """In cm⁻¹, from ph.x's perturbation theory after the last run of pw.x."""
        output = launch(self.pw.replace("pw.x", "ph.x"), self.folder, "Γ\n&inputph\noutdir='.', tr2_ph=1e-14\n/\n0 0 0")
        return np.array(re.findall(r"\[THz\] = *(\S+)", output.text), float)


def values(output: ElementTree.Element, path: str) -> np.ndarray:
    """One row for each element at this path, from Hartree to eV."""
    return np.array([str(element.text).split() for element in output.iterfind(path)], float) * Hartree


def silicon(bench: Bench) -> Iterator[Figure]:
    atoms = bulk("Si")
    calc = bench.calculator(atoms, ecut=16 * Hartree, kpts={"size": (4, 4, 4), "gamma": True}, smearing=None)
    path = atoms.cell.bandpath("LGXWK", npoints=25)
    ours = calc.fixed_density(kpts=path, nbands=8).band_structure().energies[0]
    bench.run_pw(calc)
    # pw.x can miss a state among the last bands that it is asked for.
    output = bench.run_pw(calc, control="calculation='bands'", kpts=path.kpts, nbands=12)
    theirs = values(output, "band_structure/ks_energies/eigenvalues")[:, :8]
    yield Figure("Si, 8 bands at 25 points, unshifted", abs(ours - theirs).max() * 1e3, 2, "meV")


def phonon(bench: Bench) -> Iterator[Figure]:
    atoms = bulk("Si", a=5.47)
    calc = bench.calculator(atoms, kpts={"size": (6, 6, 6), "gamma": True}, smearing=None, convergence={"forces": 1e-4})
    fitted = np.cbrt(4 * calculate_eos(atoms, npoints=7, eps=0.06).fit()[0])
    atoms.set_cell(atoms.cell * 1.05, scale_atoms=True)
    BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=0.002)
    miss, context = abs(np.cbrt(4 * atoms.get_volume()) / fitted - 1) * 100, f"of {fitted:.4f} Å"
    yield Figure("Si, relaxed from 5% strain against the fit", miss, 0.1, "%", context)
    bench.run_pw(calc, ecut=calc.resolved_parameters["ecut"], nbands=4)
    theirs = bench.gamma_phonons()[-3:]
    vibrations = Vibrations(atoms, name=str(bench.folder / "vibrations"))
    vibrations.run()
    miss = abs(vibrations.get_frequencies()[-3:].real / theirs - 1).max() * 100
    yield Figure("Si, optical phonon at Γ", miss, 1, "%", f"of {theirs.mean():.1f} cm⁻¹")


def nio(bench: Bench) -> Iterator[Figure]:
    cell = 4.17 * (np.eye(3) + 1) / 2
    atoms = Atoms("Ni2O2", scaled_positions=np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1]), cell=cell, pbc=True)
    atoms.set_initial_magnetic_moments([2, -2, 0, 0])
    atoms.positions[0] += [0.06, 0.06, 0.02]
    calc = bench.calculator(
        atoms,
        ecut=36 * Hartree,
        kpts={"size": (2, 2, 2), "gamma": True},
        smearing=("gaussian", 0.05),
        nbands=28,
        hubbard={"Ni": 6.0},
    )
    output = bench.run_pw(calc, "HUBBARD ortho-atomic\nU Ni1-3d 6.0\nU Ni2-3d 6.0")
    energy = values(output, "total_energy/etot").item()
    yield Figure("NiO+U, energy", abs(calc.results["free_energy"] - energy) / 4 * 1e3, 1, "meV/atom")
    levels = values(output, "band_structure/ks_energies/eigenvalues")
    fermi_level = values(output, "band_structure/fermi_energy").item()
    gap = levels[levels > fermi_level].min() - levels[levels < fermi_level].max()
    yield Figure("NiO+U, gap", abs(bandgap(calc)[0] - gap) * 1e3, 10, "meV", f"of {gap:.3f} eV")
    forces = values(output, "forces").reshape(-1, 3) / Bohr
    difference = abs(atoms.get_forces() - forces).max()
    yield Figure("NiO+U, forces", difference * 1e3, 2, "meV/Å", f"of up to {abs(forces).max():.3f} eV/Å")


def slab(bench: Bench) -> Iterator[Figure]:
    atoms = fcc100("Al", (1, 1, 3))
    add_adsorbate(atoms, "H", 1.6, "ontop")
    atoms.center(vacuum=8, axis=2)
    calc = bench.calculator(
        atoms, ecut=16 * Hartree, kpts={"size": (4, 4, 1), "gamma": True}, smearing=("gaussian", 0.2)
    )
    layer = "edir=3, emaxpos=0.98, eopreg=0.04, eamp=0"
    output = bench.run_pw(calc, control="tefield=.true., dipfield=.true.", system=layer)
    potential = bench.planar_potential(tuple(calc.get_number_of_grid_points()))
    clear = round(0.06 * len(potential))
    theirs = potential[[clear, -clear]] - values(output, "band_structure/fermi_energy").item()
    for side, ours, reference in zip(("clean", "covered"), calc.get_work_functions(), theirs, strict=True):
        what = f"H/Al(100), work function of the {side} side"
        yield Figure(what, abs(ours - reference) * 1e3, 10, "meV", f"of {reference:.3f} eV")


def molecules(bench: Bench) -> Iterator[Figure]:
    corners = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) * 1.03 / np.sqrt(3)
    for name, atoms, charge in ("H2O", molecule("H2O"), 0), ("NH4+", Atoms("NH4", [(0, 0, 0), *corners]), 1):
        energies = []
        for side in (10, 14):
            atoms.cell = [side] * 3
            atoms.center()
            # Below the table's cutoff, the changing set of plane waves hides the effect of the box.
            calc = bench.calculator(atoms, ecut=42 * Hartree, charge=charge, smearing=None)
            energies.append(calc.results["energy"])
        yield Figure(f"{name}, energy in a 10 Å against a 14 Å box", abs(energies[1] - energies[0]) * 1e3, 2, "meV")


CASES = {case.__name__: case for case in (silicon, phonon, nio, slab, molecules)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pw", help='the command for pw.x, such as "mpirun -n 2 pw.x"')
    parser.add_argument("pseudopotentials", type=Path)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {', '.join(sorted(unknown))}")
    verdicts: list[bool] = []
    for name in arguments.cases or CASES:
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(arguments.pw, arguments.pseudopotentials.resolve(), Path(folder))
            verdicts += map(report, CASES[name](bench))
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
