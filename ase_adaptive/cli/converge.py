"""Find the cutoff and the mesh for a stated accuracy. One that is given as --ecut or --kpts is held."""

from argparse import ArgumentParser
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count as counting
from itertools import islice
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import InputError, kpts2sizeandoffsets
from ase.units import GPa

from ase_adaptive.cli import plots
from ase_adaptive.cli.console import Status
from ase_adaptive.cli.job import Job
from ase_adaptive.cli.values import count, positive
from ase_adaptive.jobs.structure import extended_axes
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters.physics import MINIMUM_ECUT

# Each setting is this much finer than the last.
RATIO = 1.2
FIRST_CUTOFF = 0.7  # of what the pseudopotentials ask for
FIRST_DENSITY = 2.0  # points per Å⁻¹
# A setting is accepted when this many finer ones agree with it. One may do so by chance, above all in a metal.
WITNESSES = 2
UNITS = {"energy": "eV/atom", "forces": "eV/Å", "stress": "GPa"}


@dataclass
class Scan:
    """Results at ever finer values of one keyword."""

    bounds: dict[str, float]
    labels: list[str] = field(default_factory=list)
    results: list[dict[str, Real]] = field(default_factory=list)

    def errors(self, index: int, reference: int = -1) -> dict[str, float]:
        first, second = self.results[index], self.results[reference]
        return {name: float(abs(first[name] - second[name]).max()) for name in self.bounds}

    def accepted(self) -> int | None:
        index = len(self.results) - 1 - WITNESSES
        if index < 0:
            return None
        errors = (self.errors(index, finer) for finer in range(index + 1, len(self.results)))
        return index if all(error[name] <= self.bounds[name] for error in errors for name in error) else None


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--accuracy", type=positive, default=0.002, metavar="eV", help="of the total energy per atom; by default 0.002"
    )
    parser.add_argument("--force-accuracy", type=positive, metavar="eV/Å", help="of each force component, too")
    parser.add_argument("--stress-accuracy", type=positive, metavar="GPa", help="of each stress component, too")
    parser.add_argument("--steps", type=count, default=12, help="most cutoffs, and most meshes; by default 12")


def prepare(job: Job) -> None:
    if not _scanned(job):
        raise InputError("There is nothing to converge. Leave out --ecut, or for a periodic structure --kpts.")
    if job.arguments.steps <= WITNESSES:
        raise InputError(f"--steps must be at least {WITNESSES + 1}.")
    if "ecut" in _scanned(job):
        for name in "ecut_density", "ecut_xc":
            if job.keywords.get(name) is not None:
                option = name.replace("_", "-")
                raise InputError(f"--{option} has to grow with the cutoff. Leave it out, or give --ecut too.")
            job.calc._forget(name)  # a stored one suits only the stored cutoff
        if "gpts" not in job.keywords and not job.arguments.restart:
            job.calc.set(gpts=None)


def execute(job: Job) -> None:
    arguments, scanned, report = job.arguments, _scanned(job), job.report
    wanted = {"energy": arguments.accuracy, "forces": arguments.force_accuracy, "stress": arguments.stress_accuracy}
    bounds = {name: bound for name, bound in wanted.items() if bound is not None}
    if "convergence" not in job.keywords:  # the SCF's own error must not decide
        usual, units = job.calc.parameters["convergence"], {"energy": 1, "forces": 1, "stress": GPa}
        job.calc.set(
            convergence={name: min(usual[name], bounds.get(name, np.inf) * units[name] / 10) for name in units}
        )
    if "kpts" in scanned:  # the error from the cutoff hardly depends on the mesh, so a coarse one serves
        job.calc.set(kpts=next(_meshes(job.atoms))[1])
    scans, options = {}, []
    for keyword in scanned:
        ladder = list(islice(_cutoffs(job) if keyword == "ecut" else _meshes(job.atoms), arguments.steps))
        scans[keyword] = scan = _scan(job, keyword, ladder, bounds)
        rows = [{keyword: ladder[i][1], "errors": scan.errors(i)} for i in range(len(scan.results))]
        report.add(f"{keyword}_scan", rows)
        if (index := scan.accepted()) is None:
            report.status = Status.GOAL_NOT_REACHED
            advice = "" if keyword == "ecut" else ", or for a metal widen --smearing"
            report.message = f"{keyword} is not converged at {scan.labels[-1]}. Raise --steps or --accuracy{advice}."
            break
        label, value = ladder[index]
        job.calc.set(**{keyword: value})
        within = ", ".join(f"{error:.2g} {UNITS[name]}" for name, error in scan.errors(index).items())
        report.add(keyword, value, keyword, f"{label}, within {within} of {scan.labels[-1]}")
        options.append(f"--ecut {value}" if keyword == "ecut" else f"--kpts {label} --gamma")
    else:
        report.add("options", " ".join(options), "Use")
    panels = {
        "cutoff (eV)" if keyword == "ecut" else "Γ-centred mesh": (
            scan.labels,
            {f"{name} ({UNITS[name]})": [scan.errors(i)[name] for i in range(len(scan.labels))] for name in bounds},
            scan.accepted(),
        )
        for keyword, scan in scans.items()
    }
    title = job.atoms.get_chemical_formula("metal")
    job.write(".png", lambda stream: plots.convergence(stream, title, panels, list(bounds.values())))


def _scanned(job: Job) -> list[str]:
    possible = ["ecut", "kpts"] if extended_axes(job.atoms).any() else ["ecut"]
    return [keyword for keyword in possible if job.keywords.get(keyword) is None]


def _scan(job: Job, keyword: str, ladder: list[tuple[str, Any]], bounds: dict[str, float]) -> Scan:
    atoms, scan = job.atoms, Scan(bounds)
    for label, value in ladder:
        job.calc.set(**{keyword: value})
        result = {"energy": np.array(atoms.get_potential_energy() / len(atoms)), "forces": atoms.get_forces()}
        if "stress" in bounds:
            result["stress"] = atoms.get_stress() / GPa
        scan.labels.append(label)
        scan.results.append(result)
        job.console.say(f"{keyword:>6}{label:>10}{result['energy']:17.6f} eV/atom")
        if scan.accepted() is not None:
            break
    return scan


def _cutoffs(job: Job) -> Iterator[tuple[str, Any]]:
    first = max(FIRST_CUTOFF * job.recommended_ecut(), MINIMUM_ECUT)
    for step in counting():
        cutoff = 10 * round(first * RATIO**step / 10)
        yield str(cutoff), cutoff


def _meshes(atoms: Atoms) -> Iterator[tuple[str, Any]]:
    last, extended = None, extended_axes(atoms)
    for step in counting():
        size, _ = kpts2sizeandoffsets(density=FIRST_DENSITY * RATIO**step, atoms=atoms)
        size = np.where(extended, size, 1).tolist()
        if size != last:
            yield "x".join(map(str, size)), {"size": size, "gamma": True}
        last = size
