"""Runs pw.x on the atoms and keywords of one of our calculations, with its own defaults for all the rest."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Rydberg

from ase_adaptive.pseudo.library import load_pseudopotentials

# Beyond this radius, in Bohr, the files' local potentials are noise. We read −Z/r there; pw.x must be handed it.
TAIL_RADIUS = 6.0
FUNCTIONALS = {"PBE": "PBE", "LDA": "PW"}


@dataclass(frozen=True)
class Output:
    text: str
    seconds: float

    @property
    def converged(self) -> bool:
        return "convergence has been achieved" in self.text and "convergence NOT" not in self.text

    @property
    def iterations(self) -> int:
        return self.text.count("iteration #")

    @property
    def free_energies(self) -> list[float]:
        return [float(value) * Rydberg for value in re.findall(r"(?m)^!.*= *(\S+)", self.text)]

    @property
    def moment(self) -> float:
        """With spinors, its length."""
        printed = ["0", *re.findall(r"total magnetization *=(.*)Bohr", self.text)][-1].split()
        return float(printed[0]) if len(printed) == 1 else float(np.linalg.norm(np.array(printed, float)))

    @property
    def megabytes(self) -> float:
        """Its own estimate, for all ranks."""
        size, unit = re.findall(r"Estimated .* dynamical RAM.*> *(\S+) (.)B", self.text)[-1]
        return float(size) * (1024 if unit == "G" else 1)

    def forces(self, count: int) -> np.ndarray:
        """For each geometry."""
        tables = self.text.split("Forces acting on atoms")[1:]
        rows = [re.findall(r"force = *(\S+) +(\S+) +(\S+)", table)[:count] for table in tables]
        return np.array(rows, float) * Rydberg / Bohr

    def positions(self, count: int) -> np.ndarray:
        """For each geometry after the first."""
        tables = self.text.split("ATOMIC_POSITIONS (bohr)\n")[1:]
        return np.array([[line.split()[1:4] for line in table.splitlines()[:count]] for table in tables], float) * Bohr


def run_pw(
    command: str, atoms: Atoms, parameters: dict[str, Any], cards: str = "", keep: Path | None = None, **namelists: str
) -> Output:
    """``command`` is such as "mpirun -n 2 pw.x -nk 2". The namelists are control, system, electrons and ions.

    It runs in the folder ``keep``, or else in a temporary one.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = keep or Path(name)
        for symbol in set(atoms.symbols):
            write_pseudopotential(folder / f"{symbol}.upf", parameters["pseudopotentials"])
        if kpoint_card(parameters["kpts"]).endswith("gamma"):
            command = re.sub(r" -nk \d+", "", command)
        return launch(command, folder, input_text(atoms, parameters, namelists) + cards)


def launch(command: str, folder: Path, text: str) -> Output:
    """Any program of the suite. An SCF that does not converge is a result, not an error."""
    (folder / "input").write_text(text + "\n")
    environment, began = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}, time.perf_counter()
    words = [*shlex.split(command), "-in", "input"]
    done = subprocess.run(words, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode and "Estimated" not in done.stdout:
        raise RuntimeError(f"{command} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return Output(done.stdout, time.perf_counter() - began)


def input_text(atoms: Atoms, parameters: dict[str, Any], namelists: dict[str, str]) -> str:
    moments, coupling = atoms.get_initial_magnetic_moments(), bool(parameters.get("spinorbit"))
    spinors = moments.ndim == 2 or coupling
    vectors = moments if moments.ndim == 2 else np.outer(moments, [0, 0, 1])
    kinds = list(zip(atoms.symbols, map(tuple, vectors), strict=True))
    names = {kind: f"{kind[0]}{number}" for number, kind in enumerate(dict.fromkeys(kinds), 1)}
    system = [f"ibrav=0, nat={len(atoms)}, ntyp={len(names)}, ecutwfc={parameters['ecut'] / Rydberg}"]
    system += [f"input_dft='{FUNCTIONALS[parameters.get('xc', 'PBE')]}', noncolin={spinors}, lspinorb={coupling}"]
    if parameters["smearing"]:
        name, width = parameters["smearing"]
        system.append(f"occupations='smearing', smearing='{name}', degauss={width / Rydberg}")
    if moments.any():
        pseudos = load_pseudopotentials([symbol for symbol, _ in names], parameters["pseudopotentials"], "PBE")
        for number, ((_, moment), pseudo) in enumerate(zip(names, pseudos, strict=True), 1):
            system.append(starting_moment(number, np.array(moment) / pseudo.valence, spinors))
        system += [] if spinors else ["nspin=2"]
    own = {
        "control": ["pseudo_dir='.', outdir='.', tprnfor=.true., disk_io='none'"],
        "system": system,
        "electrons": [],
        "ions": [],
    }
    lines = [line for name, values in own.items() for line in (f"&{name}", *values, namelists.get(name, ""), "/")]
    lines += [
        "ATOMIC_SPECIES",
        *(f"{name} {Atoms(symbol).get_masses()[0]} {symbol}.upf" for (symbol, _), name in names.items()),
    ]
    lines += ["CELL_PARAMETERS bohr", *map(numbers, atoms.cell.array / Bohr), "ATOMIC_POSITIONS bohr"]
    lines += [f"{names[kind]} {numbers(at)}" for kind, at in zip(kinds, atoms.positions / Bohr, strict=True)]
    return "\n".join([*lines, kpoint_card(parameters["kpts"], real=not spinors), ""])


def starting_moment(species: int, share: np.ndarray, spinors: bool) -> str:
    """From the moment as a vector, over the valence."""
    if not spinors:
        return f"starting_magnetization({species})={share[2]}"
    polar, azimuth = np.degrees([np.arctan2(np.hypot(*share[:2]), share[2]), np.arctan2(share[1], share[0])])
    angles = f"angle1({species})={polar:.8f}, angle2({species})={azimuth:.8f}"
    return f"starting_magnetization({species})={np.linalg.norm(share)}, {angles}"


def kpoint_card(kpts: Any, real: bool = True) -> str:
    """If the orbitals can be ``real``, Γ alone takes pw.x's faster path."""
    if isinstance(kpts, np.ndarray):
        return "\n".join(["K_POINTS crystal", str(len(kpts)), *(f"{numbers(point)} 1" for point in kpts)])
    size = list(kpts["size"] if isinstance(kpts, dict) else kpts)
    shift = [0 if isinstance(kpts, dict) and kpts["gamma"] else 1 - n % 2 for n in size]
    if real and size == [1, 1, 1]:
        return "K_POINTS gamma"
    return "K_POINTS automatic\n" + " ".join(map(str, size + shift))


def write_pseudopotential(path: Path, source: str | dict[str, str]) -> None:
    """From a folder of UPF files, or from an entry of our GTH table."""
    if isinstance(source, dict):
        sys.path.append(str(Path(__file__).parents[1]))
        from tests.pseudo_files import write_upf

        write_upf(path, (path.stem, source[path.stem]))
    else:
        path.write_text(without_noisy_tail((Path(source) / path.name).read_text()))


def without_noisy_tail(upf: str) -> str:
    def body(tag: str) -> slice:
        start = upf.index(">", upf.index(f"<{tag} ")) + 1
        return slice(start, upf.index(f"</{tag}>"))

    radii, potential = (np.array(upf[body(tag)].split(), float) for tag in ("PP_R", "PP_LOCAL"))
    valence = float(upf.partition('z_valence="')[2].partition('"')[0])
    far = radii.round(6) >= TAIL_RADIUS
    potential[far] = -2 * valence / radii[far]
    place = body("PP_LOCAL")
    return "\n".join([upf[: place.start], *map(str, potential), upf[place.stop :]])


def numbers(row: np.ndarray) -> str:
    return " ".join(f"{value:.12f}" for value in row)
