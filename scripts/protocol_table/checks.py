"""What we measure of a candidate data set ourselves. Each number is saved, and is not measured again."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculatorError
from ase.units import Bohr, GPa, Hartree

from ase_adaptive import AdaptiveDFT
from ase_adaptive.basis.grid import smallest_shape
from ase_adaptive.parameters import Settings, normalise
from ase_adaptive.parameters.protocols import Protocol
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.plan import make_plan
from ase_adaptive.runtime.threads import Team
from benchmarks.reference_crystals import Fit, free_energy

# Å⁻¹ and eV. The error of so coarse a mesh cancels between two cutoffs, and nearly so between two data sets.
COARSE = {"kpts": {"spacing": 0.7}, "smearing": ("gaussian", 0.4)}
STRAIN = 0.03
# Å. The cube in which an atom is moved over the grid.
EDGE = 2.6


class Cutoffs(NamedTuple):
    ecut: float
    ecut_density: float


class Checks:
    def __init__(self, path: Path) -> None:
        lines = path.read_text().splitlines() if path.exists() else []
        self._path, self._saved = path, dict(map(json.loads, lines))

    def volume_error(self, fit: Fit, file: Path, cutoffs: Cutoffs) -> float:
        """In per cent: the pressure at the all-electron volume over the bulk modulus, on a coarse mesh. Or NaN."""

        def measure() -> float:
            calc = AdaptiveDFT(
                pseudopotentials={"O": "table:gpaw", fit["element"]: file},
                ecut_smoothing=20,  # so that few k-points give a smooth energy
                spinpol=False,
                convergence={"energy": 2e-6, "forces": 1.0, "stress": 1.0},
                maxiter=30,
                txt=None,
                **cutoffs._asdict(),
                **COARSE,
            )
            volume = float(fit["ae_v0"])
            try:
                large, small = (free_energy(fit, volume * (1 + strain), calc) for strain in (STRAIN, -STRAIN))
            except CalculatorError:
                return np.nan
            return 100 * (small - large) / (2 * STRAIN * volume * float(fit["ae_b0"]) * GPa)

        return self._once(measure, file, fit["structure"], *cutoffs)

    def force_on_grid(self, symbol: str, file: Path, protocol: Protocol) -> float:
        """In eV/Å: how much the force of exchange and correlation on a free atom's density varies over the grid."""

        def energy(size: int, position: float) -> float:
            keywords = {"ecut": protocol.ecut, "ecut_density": protocol.ecut_density, "gpts": [size] * 3}
            settings = Settings.from_mapping(normalise(keywords | {"pseudopotentials": file, "kpts": [(0, 0, 0)]}))
            model = assemble(make_plan(Atoms(symbol, [(position, 0, 0)], cell=[EDGE] * 3, pbc=True), settings), Team())
            return model.xc.evaluate(model.atomic_density(np.zeros(1))).energy * Hartree

        def measure() -> float:
            # Two grids, since the first wave that one aliases may happen to have no amplitude.
            least = smallest_shape(np.eye(3) * EDGE / Bohr, np.sqrt(2 * protocol.ecut_xc / Hartree))[0]
            return max(2 * np.pi * abs(energy(n, 0) - energy(n, EDGE / n / 2)) * n / EDGE for n in (least, least + 2))

        return self._once(measure, file, "grid", protocol.ecut_density, protocol.ecut_xc)

    def _once(self, measure: Callable[[], float], file: Path, *details: object) -> float:
        key = " ".join(map(str, (file.parent.name, file.name, *details)))
        if key not in self._saved:
            with warnings.catch_warnings(action="ignore"):
                self._saved[key] = float(measure())
            with self._path.open("a") as stream:
                stream.write(json.dumps([key, self._saved[key]]) + "\n")
        return self._saved[key]
