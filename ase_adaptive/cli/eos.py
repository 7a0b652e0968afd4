"""The equation of state: volume and bulk modulus from uniformly scaled cells, with a plot."""

from argparse import ArgumentParser

import numpy as np
from ase.calculators.calculator import InputError
from ase.units import GPa

from ase_adaptive.cli import plots
from ase_adaptive.cli.console import Status, numbers
from ase_adaptive.cli.job import Job
from ase_adaptive.cli.values import count, positive
from ase_adaptive.jobs.structure import is_bulk
from ase_adaptive.numerics.birch_murnaghan import BirchMurnaghan

# eV/Å. With larger forces, the frozen positions make the crystal too stiff.
LARGE_FORCE = 0.1


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--points", type=count, default=7, help="volumes; by default 7")
    parser.add_argument("--range", type=positive, default=6.0, metavar="PERCENT", help="of the volume; by default ±6")


def prepare(job: Job) -> None:
    if not is_bulk(job.atoms):
        raise InputError("An equation of state needs a crystal that is periodic along every axis, with no vacuum.")
    if job.arguments.points < 5 or job.arguments.range > 50:
        raise InputError("The fit needs at least 5 --points, and a --range of at most 50 per cent.")
    # One mesh and one grid, however wide the range: the mesh of this cell, and the grid of the largest.
    largest = job.atoms.copy()
    largest.set_cell(largest.cell * np.cbrt(1 + job.arguments.range / 100), scale_atoms=True, apply_constraint=False)
    job.calc.set(kpts=job.calc.describe(job.atoms)["kpts"], gpts=job.calc.describe(largest)["gpts"])


def execute(job: Job) -> None:
    atoms, cell, report = job.atoms, job.atoms.cell.array.copy(), job.report
    ratios = 1 + job.arguments.range / 100 * np.linspace(1, -1, job.arguments.points)
    volumes, energies, force = atoms.get_volume() * ratios, [], 0.0
    job.console.say(f"{'volume/Å³':>12}{'energy/eV':>17}")
    for ratio, volume in zip(ratios, volumes, strict=True):
        atoms.set_cell(cell * np.cbrt(ratio), scale_atoms=True, apply_constraint=False)
        energies.append(atoms.get_potential_energy())
        force = max(force, np.linalg.norm(atoms.get_forces(), axis=1).max())
        report.data |= {"volumes": volumes[: len(energies)][::-1], "energies": energies[::-1]}
        job.console.say(f"{volume:12.3f}{energies[-1]:17.6f}")
    if force > LARGE_FORCE:
        job.console.warn(f"Forces reach {force:.2f} eV/Å, but positions are only scaled. `relax --cell` moves them.")

    fit, title = BirchMurnaghan.fit(volumes, np.array(energies)), atoms.get_chemical_formula("metal")
    job.write(".png", lambda stream: plots.equation_of_state(stream, title, volumes, np.array(energies), fit))
    if fit is None or not volumes.min() <= fit.volume <= volumes.max():
        side = "larger" if energies[0] < energies[-1] else "smaller"
        report.status = Status.GOAL_NOT_REACHED
        report.message = f"The minimum lies at a {side} volume. Widen --range, or run `relax --cell` first."
        return
    best = atoms.copy()
    best.set_cell(cell * np.cbrt(fit.volume / abs(np.linalg.det(cell))), scale_atoms=True, apply_constraint=False)
    job.write_structure(best)
    report.add("v0", fit.volume, "Volume", f"{fit.volume:.3f} Å³, {fit.volume / len(atoms):.4f} Å³/atom")
    report.add("cell", best.cell.array, "Cell lengths", f"{numbers(best.cell.lengths(), 4)} Å")
    report.add("e0", fit.energy, "Energy", f"{fit.energy:.6f} eV")
    report.add("b0", fit.modulus, "Bulk modulus", f"{fit.modulus / GPa:.1f} GPa")
    report.add("b1", fit.derivative, "dB/dP", f"{fit.derivative:.2f}")
    misfit = abs(fit.energies(volumes) - energies).max() / len(atoms)
    report.add("misfit", misfit, "Largest misfit", f"{misfit * 1e3:.3f} meV/atom")
