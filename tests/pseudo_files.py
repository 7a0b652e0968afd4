"""Entries of the embedded GTH table, written in each file format.

The functions of r are the formulas of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998), so the files
check the package's analytic form factors as well as its readers.
"""

import math
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.special import erf

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.atom_solver import BOX_RADIUS, RADII, State, self_consistent_states
from ase_adaptive.pseudo.elements import SYMBOLS, valence_shells
from ase_adaptive.pseudo.gth import GthParameters
from ase_adaptive.pseudo.gth_table import named_entry, table_pseudopotential

Entry = tuple[str, str]
CORE_CHARGE = 1.5
CORE_WIDTH = 0.6
ABINIT_XC = {"LDA": 1, "PBE": 11}


def local_potential(gth: GthParameters, r: Real) -> Real:
    r = np.maximum(r, 1e-12)
    x = r / gth.local_radius
    polynomial = sum(c * x ** (2 * k) for k, c in enumerate(gth.local_coefficients))
    return -gth.valence * erf(x / math.sqrt(2)) / r + np.exp(-(x**2) / 2) * polynomial


def projectors(gth: GthParameters, r: Real) -> list[tuple[int, Real]]:
    """(l, r p(r)) for each projector."""
    found = []
    for l, channel in enumerate(gth.channels):
        for i in range(1, len(channel.h) + 1):
            power = l + (4 * i - 1) / 2
            shape = r ** (l + 2 * i - 1) * np.exp(-(r**2) / (2 * channel.radius**2))
            found.append((l, math.sqrt(2 / math.gamma(power)) * shape / channel.radius**power))
    return found


def core_density(r: Real) -> Real:
    return CORE_CHARGE * np.exp(-(r**2) / (2 * CORE_WIDTH**2)) / (2 * np.pi * CORE_WIDTH**2) ** 1.5


def occupied_orbitals(entry: Entry, r: Real) -> list[State]:
    """The occupied shells, with u on `r`."""
    pseudo = table_pseudopotential(named_entry(*entry))
    states = self_consistent_states(pseudo, valence_shells(pseudo.symbol, pseudo.valence))
    mirrored = np.concatenate([-RADII[::-1], RADII])
    resampled = []
    for state in states:
        if state.shell.occupation:
            spline = CubicSpline(mirrored, np.concatenate([(-1) ** (state.shell.l + 1) * state.u[::-1], state.u]))
            resampled.append(State(state.shell, state.energy, spline(r) * (r < BOX_RADIUS)))
    return resampled


def write_upf(
    path: Path, entry: Entry, core: bool = False, version: int = 2, orbitals: bool = True, mesh: str = "linear"
) -> Path:
    """`entry` is like ("Si", "GTH-PBE-q4"). `core` adds a Gaussian model core; `mesh` is "linear" or "log"."""
    gth = named_entry(*entry).parameters()
    r, dr_di = radial_mesh(mesh)
    coupling = block_diag(np.zeros((0, 0)), *(channel.h for channel in gth.channels))
    states = occupied_orbitals(entry, r)
    Path(path).write_text(upf_text(gth, (r, dr_di), projectors(gth, r), coupling, states, core, version, orbitals))
    return Path(path)


def radial_mesh(kind: str) -> tuple[Real, Real]:
    """r and dr/di."""
    if kind == "linear":
        return 0.01 * np.arange(1800), np.full(1800, 0.01)
    r = np.exp(-9 + 0.0125 * np.arange(1001))
    return r, 0.0125 * r


def upf_text(
    gth: GthParameters,
    mesh: tuple[Real, Real],
    betas: list[tuple[int, Real]],
    coupling: Real,
    states: list[State],
    core: bool,
    version: int,
    orbitals: bool = True,
) -> str:
    """The local part is that of `gth`. `coupling` is in Hartree."""
    r, dr_di = mesh
    sections = {"PP_LOCAL": 2 * local_potential(gth, r), "PP_RHOATOM": sum(s.shell.occupation * s.u**2 for s in states)}
    if core:
        sections["PP_NLCC"] = core_density(r)
    layout = _upf_v2 if version == 2 else _upf_v1
    header, nonlocal_part, wave_functions = layout(gth, len(r), core, betas, 2 * coupling, states * orbitals)
    text = (
        tag("PP_INFO", "Tabulated from GTH parameters.\n &input zed < 100 /\n")
        + header
        + tag("PP_MESH", tag("PP_R", block(r)) + tag("PP_RAB", block(dr_di)))
        + "".join(tag(name, block(values)) for name, values in sections.items())
        + tag("PP_NONLOCAL", nonlocal_part)
        + tag("PP_PSWFC", wave_functions)
    )
    return tag("UPF", text, version="2.0.1") if version == 2 else text


def _upf_v2(
    gth: GthParameters, points: int, core: bool, betas: list[tuple[int, Real]], coupling: Real, states: list[State]
) -> tuple[str, str, str]:
    header = (
        f'<PP_HEADER element="{gth.symbol}" pseudo_type="NC" is_ultrasoft="F" is_paw="F" has_so="F"\n'
        f'core_correction="{"FT"[core]}" functional="{gth.functional}" z_valence="{gth.valence}"\n'
        f'mesh_size="{points}" number_of_wfc="{len(states)}" number_of_proj="{len(betas)}"/>\n'
    )
    nonlocal_part = "".join(
        tag(f"PP_BETA.{i}", block(beta), angular_momentum=l, cutoff_radius_index=points)
        for i, (l, beta) in enumerate(betas, 1)
    )
    wave_functions = "".join(
        tag(f"PP_CHI.{i}", block(s.u), label=s.shell.label.upper(), l=l, occupation=f, pseudo_energy=2 * s.energy)
        for i, s in enumerate(states, 1)
        for _, l, f in [s.shell]
    )
    return header, nonlocal_part + tag("PP_DIJ", block(coupling.ravel())), wave_functions


def _upf_v1(
    gth: GthParameters, points: int, core: bool, betas: list[tuple[int, Real]], coupling: Real, states: list[State]
) -> tuple[str, str, str]:
    functional = "SLA  PW   PBE  PBE     PBE" if gth.functional == "PBE" else "SLA  PZ   NOGX NOGC    PZ"
    header = (
        f"0 Version Number\n{gth.symbol} Element\nNC Norm - Conserving\n{'FT'[core]} Nonlinear Core Correction\n"
        f" {functional} Exchange-Correlation functional\n{gth.valence} Z valence\n0.0 Total energy\n"
        f"0.0 0.0 Suggested cutoff\n{len(gth.channels) - 1} Max angular momentum\n{points} Number of points\n"
        f"{len(states)} {len(betas)} Number of Wavefunctions, Number of Projectors\n"
    )
    nonlocal_part = "".join(
        tag("PP_BETA", f"{i} {l} Beta L\n{points}\n{block(beta)}") for i, (l, beta) in enumerate(betas, 1)
    )
    triangle = [f"{i + 1} {j + 1} {coupling[i, j]:.12E}\n" for i, j in np.argwhere(np.triu(coupling))]
    nonlocal_part += tag("PP_DIJ", f"{len(triangle)} Number of nonzero Dij\n" + "".join(triangle))
    wave_functions = "".join(
        f"{s.shell.label.upper()} {s.shell.l} {s.shell.occupation} Wavefunction\n{block(s.u)}" for s in states
    )
    return tag("PP_HEADER", header), nonlocal_part, wave_functions


def write_psp8(path: Path, entry: Entry, core: bool = False) -> Path:
    """psp8 has a diagonal coupling, so each channel is rotated to the eigenvectors of h."""
    gth = named_entry(*entry).parameters()
    r = 0.01 * np.arange(600)
    text = _abinit_header(gth, 8, len(r)) + f"5.99 {float(core)} 0.0 rchrg fchrg qchrg\n"
    text += _row([len(channel.h) for channel in gth.channels] or [0], "nproj") + "1 1 extension_switch\n"
    for l, channel in enumerate(gth.channels):
        if len(channel.h):
            energies, vectors = np.linalg.eigh(channel.h)
            text += _row([l, *energies]) + _numbered(r, *vectors.T @ [p for k, p in projectors(gth, r) if k == l])
    text += "4\n" + _numbered(r, local_potential(gth, r))
    if core:
        text += _numbered(r, 4 * np.pi * core_density(r), *np.zeros((4, len(r))))
    Path(path).write_text(text + _numbered(r, np.exp(-r)) + "<INPUT>\n# the generator's input\n</INPUT>\n")
    return Path(path)


def write_cp2k(path: Path, entry: Entry) -> Path:
    gth = named_entry(*entry).parameters()
    electrons = [0] * 4
    for shell in valence_shells(gth.symbol, gth.valence):
        electrons[shell.l] += round(shell.occupation)
    Path(path).write_text(f"# A comment\n{' '.join(entry)}\n{_row(electrons)}{_full_matrices(gth, False)}#\n")
    return Path(path)


def write_hgh(path: Path, entry: Entry, pspcod: int = 10) -> Path:
    """pspcod 3 keeps only the diagonal of h, and so suits only the entries of the 1998 paper."""
    gth = named_entry(*entry).parameters()
    text = _abinit_header(gth, pspcod, 2001)
    if pspcod == 10:
        text += _full_matrices(gth, True)
    else:
        text += _row([gth.local_radius, *gth.local_coefficients, 0, 0, 0, 0][:5], "rloc, c1, c2, c3, c4")
        for l, channel in enumerate(gth.channels):
            text += _row([channel.radius, *np.diag(channel.h), 0, 0, 0][:4], "r, h11, h22, h33")
            text += _row([0.03, -0.001, 0.0], "k11, k22, k33") * (l > 0)
        text += _row([0.0] * 4) * (not gth.channels)
    Path(path).write_text(text)
    return Path(path)


def _full_matrices(gth: GthParameters, spin_orbit: bool) -> str:
    text = _row([gth.local_radius, len(gth.local_coefficients), *gth.local_coefficients]) + _row([len(gth.channels)])
    for l, channel in enumerate(gth.channels):
        rows = [row[i:] for i, row in enumerate(channel.h)]
        text += f"{channel.radius} {len(rows)} " + ("".join(map(_row, rows)) or "\n")
        if spin_orbit and l:
            text += "".join(_row([0.05] * len(row), "k") for row in rows)
    return text


def _abinit_header(gth: GthParameters, pspcod: int, points: int) -> str:
    return (
        f"Pseudopotential for {gth.symbol}\n{SYMBOLS.index(gth.symbol)} {gth.valence} 240101 zatom,zion,pspdat\n"
        f"{pspcod} {ABINIT_XC[str(gth.functional)]} {max(len(gth.channels) - 1, 0)} 4 {points} 0 pspcod,pspxc\n"
    )


def _row(values: list[float] | Real, label: str = "") -> str:
    return " ".join([*map(str, values), label]) + "\n"


def _numbered(*columns: Real) -> str:
    rows = enumerate(zip(*columns, strict=True), 1)
    return "".join(f"{i} " + " ".join(f"{v:.13E}".replace("E", "D") for v in row) + "\n" for i, row in rows)


def block(values: Real) -> str:
    return "".join(" ".join(f"{v:.13E}" for v in values[i : i + 4]) + "\n" for i in range(0, len(values), 4))


def tag(name: str, body: str, **attributes: object) -> str:
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{listed}>\n{body}</{name}>\n"
