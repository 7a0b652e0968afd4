"""Counts diagonalisations as Herbst and Levitt do, and keeps the results of a benchmark on disk."""

import json
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Hartree

from ase_adaptive.basis.atomic_fields import AtomicField
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.parameters import Settings, normalise
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.plan import make_plan
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.driver import Scheme, Start, Step, scf_steps
from ase_adaptive.scf.stopping import Errors

Record = dict[str, Any]
LIMIT = 100
TARGET, AGREEMENT = 1e-10, 1e-11  # Hartree
# A run that stays so far above its own best for so long has failed, and its wild potentials are slow to diagonalise.
DIVERGED_HARTREE, DIVERGED_STEPS = 1.0, 15


@dataclass(frozen=True)
class Gaussian:
    length: float

    def form_factor(self, q: Real) -> Real:
        return np.exp(-((self.length * q) ** 2))


def count(
    atoms: Atoms, parameters: Record, noise: float = 0.0, threads: int = 1, lengths: Mapping[str, float] | None = None
) -> Record:
    """The diagonalisations until the free energy is first within 1e-10 Ha of its final value; None past 100.

    The run goes on until three accepted steps in a row agree to 1e-11 Ha, or to rounding. Seconds are processor time.
    It starts from free atoms, or from Gaussians with these ``lengths``.
    """
    began, team = time.process_time(), Team()
    plan = make_plan(atoms, Settings.from_mapping(normalise(parameters)))
    settings, choices = plan.settings, plan.choices
    scheme = Scheme(settings.damping, settings.preconditioner, settings.anderson)
    with team.working(threads):
        model = assemble(plan, team)
        start = Start.cold(model, choices.moments, choices.bands)
        if lengths:
            start = replace(start, potential=gaussian_potential(model, choices.moments, lengths))
        trace, window = follow(scf_steps(with_noise(start, model, noise), scheme, Errors(0, 0, 0)), began)
    energies = np.array([step["energy"] for step in trace])
    last = next(step for step in reversed(trace) if step["accepted"])
    steps = int(np.argmax(abs(energies - last["energy"]) <= window)) + 1 if window else LIMIT + 1
    return {
        "count": steps if steps <= LIMIT else None,
        "applications": sum(step["applications"] for step in trace[:steps]),
        "seconds": trace[:steps][-1]["seconds"],
        "free_energy": last["energy"] * Hartree,
        "moment": last["moment"],
        "atoms": len(atoms),
        "trace": trace,
    }


def gaussian_potential(model: Model, moments: Real, lengths: Mapping[str, float]) -> Real:
    """Herbst and Levitt's start: each atom's valence and moment with the form factor exp(−(L G)²), L in Bohr."""

    def gaussians(weights: Real) -> Complex:
        return AtomicField(model.sites, lambda pseudo: Gaussian(lengths[pseudo.symbol]), weights).field

    charge = gaussians(np.array([pseudo.valence for pseudo in model.structure.pseudos]))
    smooth = charge[None] if model.basis.spin.densities == 1 else (charge + np.outer([1, -1], gaussians(moments))) / 2
    return model.potential(Fields(smooth, model.atomic_density(moments).others))


def with_noise(start: Start, model: Model, hartree: float) -> Start:
    """Uniform noise between zero and ``hartree`` at each grid point."""
    grid, potential = model.basis.grid, start.potential.copy()
    for field in model.layout.split(potential).smooth:
        field += grid.to_fourier(np.random.default_rng(0).uniform(0, hartree, grid.shape))
    return replace(start, potential=potential)


def follow(steps: Iterator[Step], began: float) -> tuple[list[Record], float | None]:
    """The record of each step, and how near the final energy counts as reached. That is None after a failure."""
    trace: list[Record] = []
    for step in steps:
        state = step.state
        electrons = state.bands.weights.sum(axis=(1, 2))
        trace.append(
            {
                "energy": state.energy,
                "damping": step.damping,
                "accepted": step.accepted,
                "applications": state.applications,
                "moment": float(electrons[0] - electrons[-1]),
                "seconds": time.process_time() - began,
            }
        )
        kept = [record["energy"] for record in trace if record["accepted"]]
        spread = np.ptp(kept[-3:]) if len(kept) >= 3 else np.inf
        if not state.bands.single and spread <= max(AGREEMENT, 2 * state.rounding_error):
            return trace, max(TARGET, 2 * state.rounding_error)
        energies = [record["energy"] for record in trace]
        if min(energies[-DIVERGED_STEPS:]) > min(energies) + DIVERGED_HARTREE:
            break
        if len(trace) >= (LIMIT + 15 if spread < 10 * TARGET else LIMIT):
            break
    return trace, None


def saved(folder: Path, name: str) -> Record | None:
    path = folder / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def run_missing(
    folder: Path, jobs: Iterable[tuple[str, Callable[[], Record]]], processes: int, isolated: bool = True
) -> None:
    """Each named job that has no result yet. Results are saved as they come, so a benchmark can be stopped.

    Unless ``isolated``, a process runs many jobs, and reads each pseudopotential only once.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(processes, max_tasks_per_child=1 if isolated else None) as pool:
        running = [pool.submit(_run, folder, name, job) for name, job in jobs if saved(folder, name) is None]
        try:
            for done in as_completed(running):
                print(done.result(), flush=True)
        finally:  # or an error would show only after all other jobs
            pool.shutdown(cancel_futures=True)


def _run(folder: Path, name: str, job: Callable[[], Record]) -> str:
    record = saved(folder, name) or job()
    draft = folder / f"{name}.draft"
    draft.write_text(json.dumps(record))
    draft.replace(folder / f"{name}.json")
    return f"{name}: {record['count'] or 'failed'} in {record['seconds']:.0f} s"
