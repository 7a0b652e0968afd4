"""The trajectory of a relaxation, from which the same command goes on."""

import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_adaptive.jobs.outputs import Outputs
from ase_adaptive.parameters import DEFAULTS
from ase_adaptive.planning.reuse import physics, same_geometry
from ase_adaptive.runtime.mpi import on_root

# These change the way to a result, not the result, so a job may go on with others.
SCF_KEYWORDS = ("damping", "preconditioner", "anderson", "convergence", "precision")
# Å. Another machine may round the same input differently.
SAME_START = 1e-8


class History:
    def __init__(
        self, atoms: Atoms, options: dict[str, Any], outputs: Outputs, names: Sequence[str], afresh: bool = False
    ) -> None:
        """``options`` are those of the relaxation that decide where it ends.

        ``names`` are those of the trajectory and of the other files that are replaced at each step.
        """
        from ase.io.jsonio import encode
        from ase.io.trajectory import TrajectoryWriter

        self._outputs, self.name, self._buffer = outputs, names[0], io.BytesIO()
        keywords = _lasting(atoms.calc.parameters)
        keywords["pseudopotentials"] = atoms.calc.describe(atoms)["pseudopotentials"]  # by content, not by path
        task = {"options": options, "keywords": keywords, "constraints": atoms.constraints}
        self._description = {"relax": json.loads(encode(task))}
        self.frames: list[Atoms] = [] if afresh else on_root(outputs.ranks, lambda: self._earlier_frames(atoms))
        if self.frames:
            for name in names:
                outputs.adopt(name)
        else:
            outputs.set_aside(names)
        self._writer = TrajectoryWriter(self._buffer, master=True)
        self._writer.set_description(self._description)
        for frame in self.frames:
            self._writer.write(frame)

    def append(self, frame: Atoms) -> None:
        self.frames.append(frame)
        self._writer.write(frame)
        self._outputs.write(self.name, lambda stream: stream.write(self._buffer.getvalue()), binary=True)

    def _earlier_frames(self, start: Atoms) -> list[Atoms]:
        """None unless the file is of this very relaxation."""
        from ase.io.trajectory import TrajectoryReader

        if not Path(self.name).is_file():  # reading a pipe would wait for ever
            return []
        try:
            with TrajectoryReader(self.name) as reader:
                is_same = _canonical(reader.description) == _canonical(self._description)
                return list(reader) if is_same and same_geometry(reader[0], start, SAME_START) else []
        except Exception:  # it is set aside, whatever it is
            return []


def stored_options(path: Path) -> dict[str, Any]:
    """Those of the relaxation that wrote this file, if one did."""
    from ase.io.trajectory import TrajectoryReader

    if not path.is_file():  # a pipe can be read only once
        return {}
    try:
        with TrajectoryReader(str(path)) as reader:
            return dict(reader.description["relax"]["options"])
    except Exception:  # any other file
        return {}


def _canonical(description: Any) -> Any:
    """Keywords that came after the trajectory was written get their defaults."""
    from ase.io.jsonio import encode

    task = description["relax"]
    return json.loads(encode(task | {"keywords": _lasting(DEFAULTS) | task["keywords"]}))


def _lasting(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in physics(keywords).items() if name not in SCF_KEYWORDS}
