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
from ase_adaptive.cli.console import Console, Report, Status
from ase_adaptive.cli.keywords import add_keyword_arguments, centred, given_keywords
from ase_adaptive.cli.structure import add_structure_arguments, given_changes
from ase_adaptive.jobs.formats.reading import MODEL_KEY, MODEL_KEYWORDS, read_structure, split_index
from ase_adaptive.jobs.inheritance import inherited_keywords
from ase_adaptive.jobs.moments import SpinContext
from ase_adaptive.jobs.outputs import Outputs, check_apart, check_folder, check_writable, is_sink
from ase_adaptive.jobs.relaxation import usual_ecut
from ase_adaptive.jobs.structure import adjusted, start_from_computed_moments
from ase_adaptive.jobs.symmetry import is_nearly_more_symmetric
from ase_adaptive.parameters import departures
from ase_adaptive.parameters.protocols import protocol_advice
from ase_adaptive.run.records import SCFRecord
from ase_adaptive.runtime.mpi import on_root, ranks_of

ENDINGS = {
    "relax": (".extxyz", ".traj"),
    "bands": (".png", ".json"),
    "dos": (".png", ".csv"),
    "eos": (".png", ".extxyz"),
    "converge": (".png",),
    "magnetic": (".extxyz", ".traj"),
}


def add_job_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="PREFIX", help="start of the files' names; by default NAME-COMMAND")
    parser.add_argument("--overwrite", action="store_true", help="start afresh, and keep no earlier files of results")
    parser.add_argument("--dry-run", action="store_true", help="show the settings and the memory, and do nothing")
    parser.add_argument("--restart", metavar="FILE", help="take the atoms, keywords and SCF that --save wrote")
    parser.add_argument(
        "structure", nargs="?", help="any file that ASE reads (its last frame, or FILE@INDEX); or use --restart"
    )
    add_structure_arguments(parser)
    add_keyword_arguments(parser)


def add_save_argument(parser: ArgumentParser) -> None:
    parser.add_argument("--save", metavar="FILE", help="write a file for --restart")


class Job:
    def __init__(self, arguments: Namespace, console: Console) -> None:
        self.arguments, self.console, self.keywords = arguments, console, given_keywords(arguments)
        if not arguments.structure and not arguments.restart:
            raise InputError("Give a structure file, or --restart.")
        self.source = Path(split_index(arguments.structure)[0] if arguments.structure else arguments.restart)
        self._prefix = arguments.output or f"{self.source.stem}-{arguments.command}"
        self._save: str | None = getattr(arguments, "save", None) and os.path.expanduser(arguments.save)
        if self._save and not Path(self._save).parent.is_dir():
            raise InputError(f"The folder of --save {self._save} does not exist.")
        self.ranks = ranks_of(None)
        self.outputs = Outputs(self.ranks, arguments.overwrite, console.say)
        self.report = Report()  # filled as results come, so that an error keeps those before it
        silent: dict[str, Any] = self.keywords | {"txt": None}  # until there is work to log
        self.calc = AdaptiveDFT(restart=arguments.restart, **silent)
        self.calc.attach(self._show_step)
        self.atoms = self._read() if arguments.structure else self._restored()
        if arguments.gamma and self.calc.parameters["kpts"] is not None:
            self.calc.set(kpts=centred(self.calc.parameters["kpts"]))
        self.atoms.calc = self.calc
        if arguments.structure and self.calc.parameters["symmetry"] and is_nearly_more_symmetric(self.atoms):
            console.say("The coordinates just miss a higher symmetry. --symmetrise restores it, which saves time.")

    def _restored(self) -> Atoms:
        spin = SpinContext(bool(self.calc.parameters["spinorbit"]), is_own=True)
        return adjusted(self.calc.get_atoms(), given_changes(self.arguments), spin)

    def _read(self) -> Atoms:
        contents = read_structure(self.arguments.structure, self.arguments.format)
        changes, settled, present = given_changes(self.arguments), set(self.keywords), self.calc.parameters
        if start_from_computed_moments(contents.atoms, changes, present["spinpol"]):
            self.console.say("The initial moments are the computed ones of the file.")
        is_own = bool(contents.stored)
        if self.arguments.restart:
            settled |= departures(present).keys()
            contents.stored = {}
        spinorbit = (present if "spinorbit" in settled else contents.stored).get("spinorbit")
        atoms = adjusted(contents.atoms.copy(), changes, SpinContext(bool(spinorbit), is_own))
        if keywords := inherited_keywords(contents, atoms, changes, settled, present):
            self.calc.set(**keywords)
            self.console.say("From the file: " + ", ".join(f"{name}={value!r}" for name, value in keywords.items()))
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
        ecut = self.calc.describe(self.atoms)["ecut"]
        if advice := protocol_advice(self.calc.parameters["pseudopotentials"], ecut):
            self.console.advise(advice)
        txt = self.keywords.get("txt", self.name(".log"))
        log = [] if txt in (None, "-") else [os.path.expanduser(txt)]
        on_root(self.ranks, lambda: self._check_files(log))
        if "txt" not in self.keywords:
            self.outputs.adopt(txt)
        self.calc.set(txt=sys.stderr if txt == "-" and self.console.as_json else txt)
        self.console.say(self.atoms.get_chemical_formula() + f", log in {txt}" * len(log))

    def completed(self) -> Report:
        report = self.report
        report.data = {"formula": self.atoms.get_chemical_formula()} | report.data
        report.add("parameters", self.calc.resolved_parameters)
        files = [name for name in self.outputs.names if os.path.exists(name)]  # with no SCF there is no log
        report.add("files", files, "Files" if files else "", " ".join(files))
        if self.outputs.failures:
            report.message = " ".join([*self.outputs.failures.values(), report.message]).strip()
            if report.status in (Status.OK, Status.GOAL_NOT_REACHED):
                report.status = Status.FAILED
        return report

    def name(self, ending: str) -> str:
        """Of a file of results."""
        return os.path.expanduser(self._prefix) + ending

    def write(self, ending: str, writer: Callable[[Any], object]) -> None:
        self.outputs.write(self.name(ending), writer, binary=ending == ".png")

    def save(self) -> None:
        if self._save:
            self.outputs.save(self._save, self.calc.write)

    def write_structure(self, atoms: Atoms) -> None:
        """With the charge, and a note of the model, so that the next command does not change either in silence."""
        labelled, keywords = atoms.copy(), self.calc.todict()
        labelled.calc = atoms.calc
        if "charge" in keywords:
            labelled.info["charge"] = keywords["charge"]
        if model := {name: keywords[name] for name in MODEL_KEYWORDS if name in keywords}:
            labelled.info[MODEL_KEY] = model
        self.write(".extxyz", lambda stream: labelled.write(stream, format="extxyz", parallel=False))

    def recommended_ecut(self) -> float:
        return usual_ecut(self.atoms)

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

    def _check_files(self, log: list[str]) -> None:
        arguments, sources = self.arguments, self.calc.parameters["pseudopotentials"]
        endings = [*ENDINGS.get(arguments.command, ()), *{f"-{field}.cube" for field in getattr(arguments, "cube", ())}]
        results = [self.name(ending) for ending in endings]
        inputs = [self.source] if arguments.structure else []
        inputs += sources.values() if isinstance(sources, dict) else [sources]
        restarts = [arguments.restart, self._save, self.calc.parameters["checkpoint"]]
        check_folder(Path(self.name(".log")).parent)
        check_apart(
            [name for name in map(os.path.expanduser, map(str, inputs)) if os.path.isfile(name)],
            results + log,
            [os.path.expanduser(name) for name in restarts if name],
        )
        check_writable([*(name for name in results if not is_sink(name)), *filter(None, [self._save])])

    def _show_step(self, record: SCFRecord) -> None:
        error = "" if record.estimated_error is None else f", about {record.estimated_error:.0e} eV/atom to go"
        step = len(self.calc.scf_history)
        self.console.passing(f"  SCF step {step}: {record.free_energy:.6f} eV{error}, {record.seconds:.0f} s")


def reach(calc: FixedDensity) -> float:
    """Up to this height above the Fermi level no state is missing."""
    spins, points = range(calc.get_number_of_spins()), range(len(calc.get_ibz_k_points()))
    return min(calc.get_eigenvalues(k, spin)[-1] for spin in spins for k in points) - calc.get_fermi_level()
