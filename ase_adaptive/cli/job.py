"""What the calculating subcommands share: the atoms, their calculator, and the files that are written."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import InputError

from ase_adaptive.calculator.adaptive_dft import AdaptiveDFT
from ase_adaptive.calculator.fixed_density import FixedDensity
from ase_adaptive.calculator.recommended_ecut import recommended_ecut
from ase_adaptive.cli.console import Console, Report, Status
from ase_adaptive.cli.keywords import add_keyword_arguments, centred, given_keywords
from ase_adaptive.cli.structure import (
    add_structure_arguments,
    adjusted,
    computed_moments,
    read_structure,
)
from ase_adaptive.cli.symmetry import is_nearly_more_symmetric
from ase_adaptive.run.records import SCFRecord

# Of the files that could also be a structure.
ENDINGS = {"relax": (".extxyz", ".traj"), "eos": (".extxyz",), "bands": (".json",)}


def add_job_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="PREFIX", help="start of the files' names; by default NAME-COMMAND")
    parser.add_argument("--dry-run", action="store_true", help="show the settings and the memory, and do nothing")
    parser.add_argument("--restart", metavar="FILE", help="take the atoms, keywords and SCF that --save wrote")
    add_structure_arguments(parser)
    add_keyword_arguments(parser)


def add_save_argument(parser: ArgumentParser) -> None:
    parser.add_argument("--save", metavar="FILE", help="write a file for --restart")


class Job:
    def __init__(self, arguments: Namespace, console: Console) -> None:
        self.arguments, self.console, self.keywords = arguments, console, given_keywords(arguments)
        if not arguments.structure and not arguments.restart:
            raise InputError("Give a structure file, or --restart.")
        self._source = Path((arguments.structure or arguments.restart).partition("@")[0])
        self._prefix = arguments.output or f"{self._source.stem}-{arguments.command}"
        self._files: list[str] = []
        self._save: str | None = getattr(arguments, "save", None)
        if self._save and not Path(self._save).parent.is_dir():
            raise InputError(f"The folder of --save {self._save} does not exist.")
        silent: dict[str, Any] = self.keywords | {"txt": None}  # until there is work to log
        self.calc = AdaptiveDFT(restart=arguments.restart, **silent)
        self.calc.attach(self._show_step)
        if arguments.gamma and self.calc.parameters["kpts"] is not None:
            self.calc.set(kpts=centred(self.calc.parameters["kpts"]))
        self.atoms = adjusted(self._read() if arguments.structure else self.calc.get_atoms(), arguments)
        self.atoms.calc = self.calc
        if arguments.structure and self.calc.parameters["symmetry"] and is_nearly_more_symmetric(self.atoms):
            console.say("The coordinates just miss a higher symmetry. --symmetrise restores it, which saves time.")

    def _read(self) -> Atoms:
        atoms = read_structure(self.arguments)
        wants_spin = self.arguments.magmoms is None and self.calc.parameters["spinpol"] is not False
        if wants_spin and (moments := computed_moments(atoms)) is not None:
            atoms.set_initial_magnetic_moments(moments)
            self.console.say("The initial moments are the computed ones of the file.")
        return atoms

    def dry_run(self) -> Report:
        settings = self.calc.describe(self.atoms)
        for warning in settings.pop("warnings"):
            self.console.warn(warning)
        report = Report({"formula": self.atoms.get_chemical_formula()}, [("", settings.pop("summary"))])
        memory, limit = settings.pop("memory"), settings.pop("memory_limit")
        report.data |= {"memory": memory, "memory_limit": limit, "parameters": settings}
        if memory > limit:
            report.status = Status.BAD_INPUT
            report.message = f"The job needs about {memory:.3g} GB, and would be refused: the limit is {limit:.3g} GB."
        return report

    def begin(self) -> None:
        """Whatever would keep the results from being written is found before the work."""
        self.calc.describe(self.atoms)
        folder = Path(f"{self._prefix}.log").parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder} ({error.strerror}). Choose another --output.") from None
        if not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write to {folder.absolute()}. Choose another --output.")
        self._protect_source()
        txt = self.keywords["txt"] if "txt" in self.keywords else self.file(".log")
        self.calc.set(txt=sys.stderr if txt == "-" and self.console.as_json else txt)
        self.console.say(f"{self.atoms.get_chemical_formula()}" + (f", log in {txt}" if txt not in (None, "-") else ""))

    def completed(self, report: Report) -> Report:
        report.data = {"formula": self.atoms.get_chemical_formula()} | report.data
        report.add("parameters", self.calc.resolved_parameters)
        files = [name for name in self._files if os.path.exists(name)]  # with no SCF there is no log
        report.add("files", files, "Files" if files else "", " ".join(files))
        return report

    def file(self, ending: str) -> str:
        """The name of a file of results."""
        if (name := self._prefix + ending) not in self._files:
            self._files.append(name)
        return name

    def write(self, ending: str, writer: Callable[[str], object]) -> None:
        name = self.file(ending)
        if self.console.is_root:
            writer(name)

    def save(self) -> None:
        if self._save:
            self.calc.write(self._save)
            self._files.append(self._save)

    def write_structure(self, atoms: Atoms) -> None:
        self.write(".extxyz", lambda name: atoms.write(name, format="extxyz", parallel=False))

    def recommended_ecut(self) -> float:
        return recommended_ecut(self.atoms, self.calc.parameters["pseudopotentials"], self.calc.parameters["xc"])

    def fixed_density(self, kpts: object, emax: float) -> FixedDensity:
        """With enough bands to reach ``emax`` above the Fermi level, unless --nbands fixes their number."""
        self.atoms.get_potential_energy()
        calc = self.calc.fixed_density(kpts=kpts)
        if self.calc.parameters["nbands"] is None:
            points = calc.get_ibz_k_points()
            probe = self.calc.fixed_density(kpts=points[:: -(-len(points) // 4)], nbands=calc.get_number_of_bands())
            while reach(probe) < emax + 1:  # with a margin, since the top band may dip between the probes
                probe.set(nbands=round(1.25 * probe.get_number_of_bands()) + 2)
            calc.set(nbands=probe.get_number_of_bands())
        self.console.say(f"{calc.get_number_of_bands()} bands at {len(calc.get_ibz_k_points())} k-points")
        calc.attach(lambda share: self.console.passing(f"  bands: {share:.0%} done"))
        return calc

    def _protect_source(self) -> None:
        arguments = self.arguments
        names = [self._prefix + ending for ending in ENDINGS.get(arguments.command, ())]
        names += [f"{self._prefix}-{field}.cube" for field in getattr(arguments, "cube", ())]
        names += [self.keywords.get("txt", f"{self._prefix}.log"), arguments.structure and self._save]
        if self._source.resolve() in {Path(name).resolve() for name in names if name}:
            raise InputError(f"The results would replace {self._source}. Give them another name.")

    def _show_step(self, record: SCFRecord) -> None:
        error = "" if record.estimated_error is None else f", about {record.estimated_error:.0e} eV/atom to go"
        step = len(self.calc.scf_history)
        self.console.passing(f"  SCF step {step}: {record.free_energy:.6f} eV{error}, {record.seconds:.0f} s")


def reach(calc: FixedDensity) -> float:
    """Up to this height above the Fermi level no state is missing."""
    spins, points = range(calc.get_number_of_spins()), range(len(calc.get_ibz_k_points()))
    return min(calc.get_eigenvalues(k, spin)[-1] for spin in spins for k in points) - calc.get_fermi_level()
