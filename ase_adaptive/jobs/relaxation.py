"""A relaxation that goes on from its trajectory as if it had never stopped."""

import warnings
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import InputError, all_properties
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import GPa

from ase_adaptive.calculator.recommended_ecut import recommended_ecut
from ase_adaptive.jobs.history import History
from ase_adaptive.jobs.structure import extended_axes, is_bulk
from ase_adaptive.jobs.symmetry import symmetrised, symmetry_constraint
from ase_adaptive.parameters import DEFAULTS, Settings
from ase_adaptive.planning.crystal import magnetic_order

# Stress needs a higher cutoff than energies do, since it is taken at a fixed set of plane waves.
CUTOFF_FOR_STRESS = 1.3
# These decide where a relaxation ends.
OPTIONS = ("cell", "pressure", "keep_symmetry")
# μB. One step seldom changes a moment by more.
OTHER_STATE = 0.5


@dataclass(frozen=True)
class Goal:
    """Each is the option of its name."""

    fmax: float = 0.02
    steps: int = 200
    cell: bool = False
    pressure: float = 0.0
    keep_symmetry: bool = False

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OPTIONS}


def usual_ecut(atoms: Atoms) -> float:
    """What the data sets of their calculator ask for."""
    settings = Settings.from_mapping(atoms.calc.parameters)
    return recommended_ecut(atoms, settings.pseudopotentials, settings.xc)


def prepare_relaxation(atoms: Atoms, goal: Goal, given: Container[str], say: Callable[[str], None]) -> None:
    """Check the goal, and suit the atoms and their calculator to it. ``given`` names the user's keywords."""
    calc = atoms.calc
    if goal.keep_symmetry:
        _place(atoms, symmetrised(atoms))
    if goal.pressure and not (goal.cell and is_bulk(atoms)):
        raise InputError("--pressure needs --cell, and a crystal without vacuum.")
    if goal.cell:
        _cell_mask(atoms)
        if calc.parameters["ecut"] is None:  # never a protocol's, whose taper makes the stress right
            calc.set(ecut=round(CUTOFF_FOR_STRESS * usual_ecut(atoms)))
            say(f"For an accurate stress, the cutoff is raised to {calc.parameters['ecut']:g} eV.")
    if "convergence" not in given and goal.fmax < 0.01:  # keep the SCF's noise well under the goal
        bounds, default = calc.parameters["convergence"], DEFAULTS["convergence"]
        calc.set(convergence={name: min(bounds[name], default[name] * goal.fmax / 0.01) for name in bounds})


def relax(atoms: Atoms, goal: Goal, history: History, show: Callable[[Atoms, float], None]) -> bool:
    """Whether the goal was reached. The atoms end at the last frame. ``show`` gets each frame and its largest force."""
    frames, descent, calc = history.frames, Descent(atoms, goal), atoms.calc
    if earlier := len(frames):
        calc._state.follow(frames if goal.cell else frames[:1], calc._keywords)  # to hold the same mesh and grid
        for frame in frames[:-1]:
            descent.step(frame)
    else:
        history.append(calculated(atoms, goal.cell))
    last = len(frames) - 1 + goal.steps
    while True:
        frame, force = frames[-1], descent.largest_force(frames[-1])
        show(frame, force)
        if force < goal.fmax or len(frames) > last:
            break
        _place(atoms, descent.step(frame))
        history.append(calculated(atoms, goal.cell))
    _place(atoms, frame)
    if earlier:
        resumed = frames[earlier] if len(frames) > earlier else atoms
        if abs(resumed.get_magnetic_moments() - frames[earlier - 1].get_magnetic_moments()).max() > OTHER_STATE:
            message = f"The moments changed when the job went on from step {earlier - 1}. Check the state."
            warnings.warn(message, stacklevel=2)
    return force < goal.fmax


class Descent:
    """BFGS that sees only finished frames, so that those of an earlier job rebuild its Hessian exactly."""

    def __init__(self, atoms: Atoms, goal: Goal) -> None:
        from ase.filters import FrechetCellFilter
        from ase.optimize import BFGS

        self._atoms = atoms.copy()
        if goal.keep_symmetry:
            order = magnetic_order(atoms.calc._state.plan(atoms, atoms.calc._keywords).choices)
            self._atoms.set_constraint([*self._atoms.constraints, symmetry_constraint(atoms, order)])
        self._target: Any = self._atoms
        if goal.cell:
            self._target = FrechetCellFilter(self._atoms, _cell_mask(atoms), scalar_pressure=goal.pressure * GPa)
        self._optimiser = BFGS(self._target, logfile=None)

    def largest_force(self, frame: Atoms) -> float:
        self._adopt(frame)
        return float(np.linalg.norm(self._target.get_forces(), axis=1).max())

    def step(self, frame: Atoms) -> Atoms:
        """The geometry after this one."""
        self._adopt(frame)
        self._optimiser.step()
        return self._atoms

    def _adopt(self, frame: Atoms) -> None:
        _place(self._atoms, frame)
        self._atoms.calc = SinglePointCalculator(self._atoms, **frame.calc.results)


def calculated(atoms: Atoms, with_stress: bool) -> Atoms:
    """The present geometry, with its results and keywords."""
    if with_stress:
        atoms.get_stress()  # first, so that the SCF converges it too
    atoms.get_forces()
    frame = atoms.copy()
    frame.calc = SinglePointCalculator(frame, **{k: v for k, v in atoms.calc.results.items() if k in all_properties})
    frame.calc.name = atoms.calc.name
    frame.calc.parameters.update(atoms.calc.todict())
    return frame


def _place(atoms: Atoms, geometry: Atoms) -> None:
    """Past the constraints, which the geometry already meets."""
    atoms.cell[:], atoms.positions[:] = geometry.cell.array, geometry.positions


def _cell_mask(atoms: Atoms) -> list[bool]:
    """The strains, in Voigt order, that leave the vacuum alone."""
    vectors = atoms.cell.array[extended_axes(atoms)]
    if not len(vectors):
        raise InputError("--cell needs a periodic axis that crosses no vacuum.")
    free = np.ones(3, bool) if len(vectors) == 3 else (abs(vectors) > 1e-8).any(axis=0)
    if free.sum() != len(vectors):
        raise InputError("For --cell, turn the slab or wire so that it lies along Cartesian axes.")
    return np.outer(free, free).flat[[0, 4, 8, 5, 2, 1]].tolist()
