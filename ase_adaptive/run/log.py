"""The text that a calculation writes as it goes."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from traceback import walk_stack
from typing import TextIO

import numpy as np
from ase import Atoms
from ase.units import Hartree

from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.planning.description import describe
from ase_adaptive.planning.plan import Plan
from ase_adaptive.run.log_tables import cell_lines, force_lines, moment_text, position_lines, stress_lines
from ase_adaptive.run.records import SCFRecord
from ase_adaptive.run.solution import Solution
from ase_adaptive.version import __version__
from ase_adaptive.warnings import OutputWarning

TRANSFORM_METHODS = {
    "matrix": "matrix products",
    "hybrid": "matrix products and FFTW",
    "fftw": "FFTW",
    "compiled": "FFTs made for this processor",
}


@dataclass
class Log:
    """A path is opened for each write and appended to, so copies and resubmitted jobs lose nothing."""

    target: str | os.PathLike[str] | TextIO | None
    _rows: list[tuple[str, str]] = field(default_factory=list)  # of the last plan
    _cell: list[str] = field(default_factory=list)
    _transforms: str = ""

    def write(self, *lines: str) -> None:
        text = "".join(f"{line}\n" for line in lines)
        try:
            if self.target is None:
                return
            if self.target != "-" and isinstance(self.target, str | os.PathLike):
                with Path(self.target).open("a", encoding="utf-8") as stream:
                    stream.write(text)
                return
            stream = sys.stdout if self.target == "-" else self.target  # type: ignore[assignment]
            encoding = getattr(stream, "encoding", None) or "utf-8"
            stream.write(text.encode(encoding, "replace").decode(encoding))
            stream.flush()
        except (OSError, ValueError) as error:  # a full disk or a closed file is no reason to lose the calculation
            self.target = None
            warnings.warn(
                f"The log cannot be written ({error}). The calculation goes on without it.", OutputWarning, stacklevel=2
            )

    def warn(self, *messages: Warning) -> None:
        """In the log, and as a Python warning that points at the user's own line."""
        for message in messages:
            self.write(f"Warning: {message}")
            packages = (
                frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in walk_stack(sys._getframe())
            )
            depth = next(
                (n for n, name in enumerate(packages, 1) if name not in ("ase", "ase_adaptive", "contextlib")), 1
            )
            warnings.warn(message, stacklevel=depth)

    def plan(self, plan: Plan) -> None:
        """All choices for a new system; for a new geometry only those that changed."""
        if self.target is None:
            return
        known, self._rows = self._rows, list(describe(plan))
        if known[:1] == self._rows[:1]:
            self.write("", "Next calculation", *_table(row for row in self._rows if row not in known))
        else:
            self._transforms, self._cell = "", []
            self.write("", f"ase_adaptive {__version__}", *_table(self._rows))

    @contextmanager
    def reporting_failure(self) -> Iterator[None]:
        """A threaded NEB swallows exceptions, and of a job in a queue the log may be all that is read."""
        try:
            yield
        except KeyboardInterrupt:
            self.write("", "Interrupted.")
            raise
        except Exception as error:
            self.write("", f"Failed: {str(error) or type(error).__name__}")
            raise

    def start(self, description: str, model: Model, atoms: Atoms) -> None:
        if self.target is None:
            return
        if (method := model.basis.transforms.method) != self._transforms:
            self._transforms = method
            self.write(*_table([("Transforms", f"{method} ({TRANSFORM_METHODS.get(method, 'see docs')})")]))
        known, self._cell = self._cell, cell_lines(atoms)
        self.write("", *(self._cell if self._cell != known else []), *position_lines(atoms))
        self.steps_of(description)

    def steps_of(self, description: str) -> None:
        self.write(
            "",
            f"SCF {description}",
            f"{'step':>6}{'free energy/eV':>19}{'error/atom':>12}{'residual':>10}{'damping':>9}"
            f"{'moment':>9}{'absolute':>9}{'H·ψ':>9}{'time/s':>9}",
        )

    def step(self, number: int, record: SCFRecord) -> None:
        error = "" if record.estimated_error is None else f"{record.estimated_error:.1e}"
        damping = f"{record.damping:.2f}" if number > 1 else ""
        self.write(
            f"{number:6}{_sound_digits(record)}{error:>12}{record.residual:10.1e}{damping:>9}{record.magmom:z9.3f}"
            f"{record.absolute_magmom or 0:9.3f}{record.hamiltonian_applications:9}{record.seconds:9.2f}"
            + ("" if record.accepted else "  rejected: backtracking")
        )

    def result(self, solution: Solution, seconds: tuple[float, float]) -> None:
        if self.target is None:
            return
        state, bands = solution.state, solution.state.bands
        energies = [
            *state.energies.items(),
            ("free energy", state.energy),
            ("energy at zero smearing", solution.energy),
        ]
        self.write(
            "", "Converged. Energies in eV:", *(f"  {name:26}{value * Hartree:18.8f}" for name, value in energies)
        )
        levels = ", ".join(f"{level * Hartree:.4f}" for level in dict.fromkeys(bands.occupations.fermi_levels))
        rows = [("Fermi level", f"{levels} eV"), *_gap(solution)]
        if bands.basis.spin.densities > 1:
            by_atom = zip(solution.plan.atoms.symbols, solution.moments, strict=True)
            moments = " ".join(f"{symbol} {moment_text(moment, 3)}" for symbol, moment in by_atom)
            rows += [("Moment", f"{moment_text(solution.moments.sum(axis=0), 4)} μB: {moments}")]
        rows += [("Time", f"{seconds[0]:.2f} s for the SCF, with {bands.count} bands; {seconds[1]:.2f} s for forces")]
        self.write(*_table(rows))

    def forces(self, atoms: Atoms, forces: Real) -> None:
        if self.target is not None:
            self.write("", *force_lines(atoms, forces))

    def stress(self, voigt: Real) -> None:
        self.write("", *stress_lines(voigt))


def log_rows(plan: Plan) -> list[str]:
    """The lines that open the log of a new system."""
    return _table(describe(plan))


def _sound_digits(record: SCFRecord) -> str:
    """The free energy without the decimals that rounding may have changed, and with its point in a fixed column."""
    decimals = int(np.clip(-np.log10(2 * (record.rounding_error or 1e-12)), 1, 8))
    return f"{record.free_energy:{11 + decimals}.{decimals}f}".ljust(19)


def _gap(solution: Solution) -> Iterator[tuple[str, str]]:
    bands = solution.state.bands
    below = bands.eigenvalues < bands.occupations.fermi_levels[:, None, None]
    if below.any() and not below.all() and not np.ptp(below.sum(axis=2), axis=1).any():
        gap = bands.eigenvalues[~below].min() - bands.eigenvalues[below].max()
        yield "Gap", f"about {gap * Hartree:.2f} eV on this mesh (empty bands are converged only when asked for)"


def _table(rows: Iterable[tuple[str, str]]) -> list[str]:
    return [f"  {name:16}{text}" for name, text in rows]
