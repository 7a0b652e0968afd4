"""Table I of Herbst and Levitt, J. Comput. Phys. 459, 111127 (2022), with our default scheme beside it.

    python benchmarks/scf_table.py [FOLDER] [--rows al8_none ...] [--schemes default paper 0.8] [--plots]

FOLDER holds a JSON file for each row, with "atoms", "parameters", "reduced" and "paper" (the row's mixing parameters,
start noise and published counts). Without it, like systems are built here. Each run is saved in --results as it ends,
and is not repeated. The default scheme ignores a row's mixing parameters, so rows of one system share its run.

Runs start from free atoms. With --authors-start they start as the published ones did, from the potential of a Gaussian
on each atom, whose lengths are "start_lengths_bohr" under "paper". Those runs are saved under names of their own.
"""

import argparse
import json
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100
from counting import LIMIT, Record, count, run_missing, saved

DAMPINGS = [f"{tenths / 10:.1f}" for tenths in range(1, 11)]


@dataclass(frozen=True)
class Row:
    name: str
    atoms: Atoms
    parameters: Record
    paper: Record
    lengths: dict[str, float] | None = None  # of the Gaussians to start from

    @property
    def system(self) -> str:
        return self.name.removesuffix("_kerker").removesuffix("_none")

    def run_name(self, scheme: str, noisy: bool) -> str:
        system = self.system if scheme == "default" else self.name
        mesh = "x".join(map(str, self.parameters["kpts"]["size"]))
        return (
            f"{system}-{mesh}-{scheme}"
            + ("-gaussians" if self.lengths else "")
            + ("-noise" if noisy and self.noise else "")
        )

    @property
    def noise(self) -> float:
        return self.paper.get("start_noise_hartree", 0.0)

    def job(self, scheme: str, noisy: bool, threads: int) -> partial[Record]:
        mixing = (
            {}
            if scheme == "default"
            else self.paper["parameters"] | {"damping": scheme if scheme == "paper" else float(scheme)}
        )
        return partial(count, self.atoms, self.parameters | mixing, self.noise * noisy, threads, self.lengths)

    def published(self, scheme: str) -> str:
        if "fixed" not in self.paper:
            return ""
        if scheme == "default":
            return f"best {min(filter(None, self.paper['fixed']), default='fails')}"
        return str(
            (self.paper["adaptive"] if scheme == "paper" else self.paper["fixed"][DAMPINGS.index(scheme)]) or "fails"
        )


def read_rows(folder: Path, full_mesh: bool) -> list[Row]:
    cases = {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}
    return [
        Row(name, Atoms(**case["atoms"]), case["parameters"] | ({} if full_mesh else case["reduced"]), case["paper"])
        for name, case in cases.items()
    ]


def built_rows() -> list[Row]:
    def row(
        name: str, atoms: Atoms, ecut: float, mesh: tuple[int, ...], width: float | None, mixing: str, **more: object
    ) -> Row:
        parameters = {"ecut": ecut, "kpts": {"size": mesh, "gamma": True}, "smearing": width and ("gaussian", width)}
        return Row(name, atoms, parameters | more, {"parameters": {"preconditioner": mixing, "anderson": 10}})

    def rattled(atoms: Atoms) -> Atoms:
        atoms.rattle(0.03, seed=0)
        return atoms

    def heusler(x: str, y: str, z: str, a: float) -> Row:
        atoms = Atoms(
            [x, x, y, z],
            scaled_positions=np.outer([0.25, 0.75, 0.5, 0], [1, 1, 1]),
            magmoms=[5, 5, 5, 0],
            pbc=True,
            cell=a / 2 * (1 - np.eye(3)),
        )
        return row(f"{x}2{y}{z}".lower(), atoms, 1225, (5, 5, 5), 0.272, "kerker")

    aluminium, slab = rattled(bulk("Al", cubic=True) * (1, 1, 4)), fcc100("Al", (1, 1, 12), vacuum=8, periodic=True)
    gaas = rattled(bulk("GaAs", "zincblende", 5.65) * (1, 1, 8))
    light = {"Ga": "GTH-PBE-q3", "As": "GTH-PBE-q5"}
    return [
        *(row(f"al16_{mixing}", aluminium, 300, (3, 3, 1), 0.027, mixing) for mixing in ("kerker", "none")),
        *(row(f"al12_surface_{mixing}", slab, 300, (4, 4, 1), 0.027, mixing) for mixing in ("kerker", "none")),
        row("ga8as8", gaas, 300, (2, 2, 1), None, "none", pseudopotentials=light),
        heusler("Fe", "Mn", "Al", 5.83),
        heusler("Co", "Mn", "Si", 5.65),
    ]


def print_table(rows: list[Row], schemes: list[str], noisy: bool, results: Path) -> None:
    print("| Row | Mesh | Scheme | Count | Published | H·ψ | Seconds | Free energy/eV | Moment |\n" + "|---" * 9 + "|")
    for row in rows:
        for scheme in schemes:
            if run := saved(results, row.run_name(scheme, noisy)):
                mesh = "×".join(map(str, row.parameters["kpts"]["size"]))
                print(
                    f"| {row.name} | {mesh} | {scheme} | {run['count'] or 'fails'} | {row.published(scheme)} | "
                    f"{run['applications']} | {run['seconds']:.0f} | {run['free_energy']:.6f} | {run['moment']:.2f} |"
                )


def print_sums(rows: list[Row], schemes: list[str], noisy: bool, results: Path) -> None:
    """Over the systems that all schemes have run. Of a system's two rows the cheaper counts, and a failure as 100."""
    runs: dict[str, dict[str, list[Record]]] = {}
    for row, scheme in product(rows, schemes):
        if run := saved(results, row.run_name(scheme, noisy)):
            runs.setdefault(row.system, {}).setdefault(scheme, []).append(run)
    complete = [by_scheme for by_scheme in runs.values() if len(by_scheme) == len(schemes)]
    print(f"\n| Scheme | Sum of {len(complete)} counts | H·ψ | Failures | Above the lowest state, meV/atom |")
    print("|---" * 5 + "|")
    for scheme in schemes if complete else ():
        best = [min(by_scheme[scheme], key=lambda run: run["count"] or LIMIT) for by_scheme in complete]
        lowest = [min(run["free_energy"] for run in chain(*by_scheme.values())) for by_scheme in complete]
        above = [
            (run["free_energy"] - low) / run["atoms"] for run, low in zip(best, lowest, strict=True) if run["count"]
        ]
        print(
            f"| {scheme} | {sum(run['count'] or LIMIT for run in best)} | {sum(run['applications'] for run in best)} | "
            f"{len(best) - len(above)} | {1e3 * max(above, default=np.nan):.3f} |"
        )


def plot(rows: list[Row], schemes: list[str], noisy: bool, results: Path) -> Path:
    """For each row, the energy's error and the damping against diagonalisations. Crosses are rejected trials."""
    from matplotlib.figure import Figure

    columns = min(len(rows), 4)
    figure = Figure(figsize=(3.3 * columns, 4 * -(-len(rows) // columns)), layout="constrained")
    for row, panel in zip(rows, figure.subfigures(-(-len(rows) // columns), columns, squeeze=False).flat, strict=False):
        top, bottom = panel.subplots(2, sharex=True, height_ratios=(3, 1))
        for number, scheme in enumerate(schemes):
            if run := saved(results, row.run_name(scheme, noisy)):
                energy, damping, accepted = (
                    np.array([step[key] for step in run["trace"]]) for key in ("energy", "damping", "accepted")
                )
                # A run that failed is measured against the default's answer.
                reference = (run if run["count"] else saved(results, row.run_name("default", noisy)) or run)["trace"][
                    -1
                ]["energy"]
                steps, error = np.arange(1, len(energy) + 1), np.maximum(abs(energy - reference), 1e-12)
                top.semilogy(steps[accepted], error[accepted], f"C{number}.-", label=scheme)
                top.semilogy(steps[~accepted], error[~accepted], f"C{number}x")
                bottom.plot(steps[1:], damping[1:], f"C{number}.")
        top.axhline(1e-10, color="grey", linewidth=0.5)
        top.set(title=row.name, ylabel="energy error / Ha")
        bottom.set(xlabel="diagonalisations", ylabel="damping")
        if row is rows[0]:
            top.legend()
    figure.savefig(results / "convergence.png", dpi=80)
    return results / "convergence.png"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--rows", nargs="+")
    parser.add_argument(
        "--schemes", nargs="+", default=["default", "paper", "0.8"], choices=["default", "paper", *DAMPINGS]
    )
    parser.add_argument("--full-mesh", action="store_true")
    parser.add_argument("--mesh", nargs=3, type=int, help="a thinner mesh for the rows")
    parser.add_argument("--authors-start", action="store_true", help="Gaussians in place of free atoms")
    parser.add_argument("--no-noise", action="store_true")
    parser.add_argument("--results", type=Path, default=Path("results/scf_table"))
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--no-run", action="store_true", help="only show what is saved")
    parser.add_argument("--plots", action="store_true")
    args = parser.parse_args()
    known = {row.name: row for row in (read_rows(args.folder, args.full_mesh) if args.folder else built_rows())}
    if unknown := set(args.rows or ()) - set(known):
        parser.error(f"no row {', '.join(unknown)}; there are {', '.join(known)}")
    rows, noisy = [known[name] for name in args.rows or known], not args.no_noise
    if args.mesh:
        rows = [replace(row, parameters=row.parameters | {"kpts": {"size": args.mesh, "gamma": True}}) for row in rows]
    if args.authors_start:
        if lacking := [row.name for row in rows if "start_lengths_bohr" not in row.paper]:
            parser.error(f"--authors-start needs a FOLDER whose rows have start_lengths_bohr, unlike {lacking[0]}")
        rows = [replace(row, lengths=row.paper["start_lengths_bohr"]) for row in rows]
    if not args.no_run:
        jobs = {
            row.run_name(scheme, noisy): row.job(scheme, noisy, args.threads) for row in rows for scheme in args.schemes
        }
        run_missing(args.results, jobs.items(), args.processes)
    print_table(rows, args.schemes, noisy, args.results)
    print_sums(rows, args.schemes, noisy, args.results)
    if args.plots:
        print(plot(rows, args.schemes, noisy, args.results))


if __name__ == "__main__":
    main()
