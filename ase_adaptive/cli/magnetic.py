"""Try the magnetic orders that the cell allows, and rank the states that they end in."""

from argparse import ArgumentParser
from typing import Any

from ase.io import write

from ase_adaptive.cli.console import numbers
from ase_adaptive.cli.job import Job
from ase_adaptive.cli.values import count, parse_value
from ase_adaptive.jobs.structure import extended_axes
from ase_adaptive.magnetic.search import MAX_STARTS, Attempt, MagneticSearch, MagneticState
from ase_adaptive.numerics.arrays import Real

CAVEAT = (
    "The lowest state found need not be the ground state: only collinear orders that fit this cell were tried, "
    "with the atoms held in place."
)
# The table shows the moments of so many atoms. The files and --json have all.
SHOWN_MOMENTS = 12


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--max-starts", type=count, default=MAX_STARTS, help=f"most SCFs; by default {MAX_STARTS}")
    parser.add_argument(
        "--sizes", type=_parse_sizes, metavar="X", help="the magnetic atoms and their moments to try, as Fe=4/1,Ni=2"
    )


def prepare(job: Job) -> None:
    """Shows the starts, so that --dry-run does too, and leaves the search among the arguments for ``execute``."""
    arguments = job.arguments
    arguments.search = search = MagneticSearch(job.atoms, job.calc, arguments.max_starts, arguments.sizes)
    job.console.say(f"{len(search.starts)} starts, with these moments on {job.atoms[search.sites].symbols}:")
    for start in search.starts:
        job.console.say(f"  {start.name:38}{_moments(start.moments[search.sites])}")
    if arguments.dry_run:  # which is then of the start that needs most memory
        memory = []
        for start in search.starts:
            job.atoms.set_initial_magnetic_moments(start.moments)
            memory.append(job.calc.describe(job.atoms)["memory"])
        job.atoms.set_initial_magnetic_moments(search.starts[memory.index(max(memory))].moments)


def execute(job: Job) -> None:
    search: MagneticSearch = job.arguments.search
    for attempt in search.run():
        outcome = "failed" if attempt.result is None else attempt.result.info["magnetic_order"]
        energy = "" if attempt.result is None else f", {attempt.result.calc.results['free_energy']:.6f} eV"
        job.console.say(f"{attempt.start.name} → {outcome}{energy}, in {attempt.steps} steps")
        _record(job, search)


def _record(job: Job, search: MagneticSearch) -> None:
    """After each start, so that a job which is killed loses only the last."""
    states, report = search.states(), job.report
    ranks = {attempt: rank for rank, state in enumerate(states) for attempt in state.attempts}
    report.add("states", [_state_data(state) for state in states])
    report.add("starts", [_start_data(attempt, ranks.get(attempt)) for attempt in search.attempts])
    report.add("magnetic_atoms", search.sites)
    report.add("capped", search.is_capped)
    if not states:
        return
    caveat = [CAVEAT]
    if len(search.sites) == 1 and extended_axes(job.atoms).any():
        caveat.append("With one magnetic atom, this cell holds no antiferromagnet. Try a supercell.")
    if search.is_capped:
        caveat.append(f"There are more starts than these {len(search.starts)}. Raise --max-starts to try them.")
    report.add("caveat", " ".join(caveat))
    report.rows = [("", line) for line in [*_table(states, search), "", *caveat]]
    frames = [state.atoms for state in states]
    job.write_structure(frames[0])
    job.outputs.write(job.name(".traj"), lambda stream: write(stream, frames, "traj", parallel=False), binary=True)


def _table(states: list[MagneticState], search: MagneticSearch) -> list[str]:
    lines = [f"{'':4}{'order':19}{'free energy/eV':>16}{'meV/atom':>10}{'moment':>8}{'starts':>8}  moments/μB"]
    lowest = states[0].atoms.calc.results["free_energy"]
    for rank, state in enumerate(states):
        atoms, results = state.atoms, state.atoms.calc.results
        above = 1e3 * (results["free_energy"] - lowest) / len(atoms)
        lines.append(
            f"{rank:<4}{atoms.info['magnetic_order']:19}{results['free_energy']:16.6f}{above:10.2f}"
            f"{results['magmom']:z8.2f}{len(state.attempts):8}  {_moments(results['magmoms'][search.sites])}"
        )
    return lines


def _state_data(state: MagneticState) -> dict[str, Any]:
    atoms = state.atoms
    start = {"order": atoms.info["magnetic_order"], "initial_magmoms": atoms.get_initial_magnetic_moments()}
    return start | atoms.calc.results


def _start_data(attempt: Attempt, state: int | None) -> dict[str, Any]:
    return {
        "name": attempt.start.name,
        "initial_magmoms": attempt.start.moments,
        "steps": attempt.steps,
        "state": state,
        "message": str(attempt.error or ""),
    }


def _moments(moments: Real) -> str:
    return numbers(moments[:SHOWN_MOMENTS], 2) + (" …" if len(moments) > SHOWN_MOMENTS else "")


def _parse_sizes(text: str) -> Any:
    """A comma separates the entries, so a slash separates the sizes of one."""
    entries = parse_value(text)
    if not isinstance(entries, dict):
        return entries
    return {
        name: [parse_value(size) for size in value.split("/")] if isinstance(value, str) else value
        for name, value in entries.items()
    }
