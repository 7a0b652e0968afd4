"""Entries of the embedded GTH table with spin-orbit coupling added, written as fully relativistic UPF."""

from pathlib import Path

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.atom_solver import State
from ase_adaptive.pseudo.gth import GthParameters
from ase_adaptive.pseudo.gth_table import named_entry
from tests.pseudo_files import Entry, occupied_orbitals, projectors, radial_mesh, tag, upf_text


def write_relativistic_upf(path: Path, entry: Entry, k: float = 0.05, version: int = 2, core: bool = False) -> Path:
    """Each channel with l > 0 gains |p₁⟩ k L·S ⟨p₁|, with k in Hartree, as in Hartwigsen, Goedecker and Hutter.

    So the mean over j is the entry itself, and the file of `write_upf`. As in published files, each j has projectors
    of its own with a diagonal coupling. ("Si", "GTH-PBE-q4") has such a channel; H to F have none.
    """
    gth = named_entry(*entry).parameters()
    r, dr_di = radial_mesh("linear")
    betas = _projectors_by_j(gth, r, k)
    states = [(j, _part(state, j)) for state in occupied_orbitals(entry, r) for j in _momenta(state.shell.l)]
    text = upf_text(
        gth,
        (r, dr_di),
        [(l, beta) for l, _, _, beta in betas],
        np.diag([energy for _, _, energy, _ in betas]),
        [state for _, state in states],
        core=core,
        version=version,
    )
    if version == 2:
        rows = [f'<PP_RELWFC.{i} lchi="{s.shell.l}" jchi="{j}"/>\n' for i, (j, s) in enumerate(states, 1)]
        rows += [f'<PP_RELBETA.{i} lll="{l}" jjj="{j}"/>\n' for i, (l, j, _, _) in enumerate(betas, 1)]
        text = text.replace('has_so="F"', 'has_so="T"').replace("</UPF>", tag("PP_SPIN_ORB", "".join(rows)) + "</UPF>")
    else:
        rows = [f"{s.shell.label.upper()} {s.shell.n} {s.shell.l} {j} {s.shell.occupation}\n" for j, s in states]
        rows += [f"{l} {j}\n" for l, j, _, _ in betas]
        text += tag("PP_ADDINFO", "".join(rows) + "-7.0 100.0 14.0 0.0125\n")
    Path(path).write_text(text)
    return Path(path)


def _momenta(l: int) -> list[float]:
    return [l - 0.5, l + 0.5] if l else [0.5]


def _projectors_by_j(gth: GthParameters, r: Real, k: float) -> list[tuple[int, float, float, Real]]:
    """l, j, the coupling and r β(r)."""
    found = []
    for l, channel in enumerate(gth.channels):
        for j in _momenta(l) * bool(len(channel.h)):
            h = np.array(channel.h)
            h[0, 0] += k * (j * (j + 1) - l * (l + 1) - 0.75) / 2
            energies, vectors = np.linalg.eigh(h)
            betas = vectors.T @ [beta for degree, beta in projectors(gth, r) if degree == l]
            found += [(l, j, energy, beta) for energy, beta in zip(energies, betas, strict=True)]
    return found


def _part(state: State, j: float) -> State:
    """The shell's electrons are shared evenly among its states."""
    shell = state.shell
    return State(shell._replace(occupation=shell.occupation * (j + 0.5) / (2 * shell.l + 1)), state.energy, state.u)
