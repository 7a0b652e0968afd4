"""The calculator's keywords as options."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from typing import Any

from ase.calculators.calculator import InputError

from ase_adaptive.cli.values import WORDS, parse_name, parse_sources, parse_value
from ase_adaptive.parameters import DEFAULTS, normalise

# These take Python objects. MPI is found without a communicator, and `bands` has --path.
NOT_OPTIONS = ("communicator", "bandpath")
READERS: dict[str, Callable[[str], Any]] = {
    "xc": str,
    "preconditioner": str,
    "txt": parse_name,
    "checkpoint": parse_name,
    "pseudopotentials": parse_sources,
}
HELP = {
    "protocol": "fast, balanced or precise: data sets, cutoffs, mesh and moments in one word. Options win over it",
    "xc": "LDA, PBE (default), PBEsol, revPBE, RPBE, r2SCAN, HSE06, PBE0, or names from libxc",
    "exchange": "for a hybrid: some of fraction=0.25,omega=0.2,qpts=2x2x2,ecut=800,singularity=wigner-seitz",
    "pseudopotentials": "gth (default), a table such as gpaw or pseudodojo, a folder, or Si=GTH-PBE-q4,O=O.upf",
    "ecut": "cutoff in eV; by default what the pseudopotentials ask for",
    "ecut_density": "cutoff in eV of the density and the potential; by default what the pseudopotentials need",
    "ecut_xc": "cutoff in eV of a finer grid for exchange and correlation",
    "ecut_smoothing": "width in eV of a smooth wall below the cutoff",
    "ecut_taper": "width in eV over which plane waves fade out, which removes the Pulay stress",
    "kpts": "a mesh such as 4x4x4, points per 1/Å, or spacing=0.2; by default Γ-centred with 5 per 1/Å",
    "smearing": "gaussian,0.1 (default), fermi-dirac,W, cold,W, mp,W,ORDER, or none",
    "nbands": "bands for each k-point and spin",
    "charge": "electrons removed",
    "spinpol": "true, false, or auto to guess moments; by default true if any initial moment is not zero",
    "spinorbit": "alone or true for spin-orbit coupling; false for the scalar part of fully relativistic files",
    "fixmagmom": "true, or the total moment to hold",
    "electrostatics": "auto (default), periodic, dipole or isolated",
    "hubbard": "U in eV, as in Ni=6 or Ni=6,O:2p=4",
    "dispersion": "d3bj or d4",
    "symmetry": "true (default) or false",
    "ground_state": "false (default), true to look for a lower state with less symmetry, or auto",
    "gpts": "the FFT grid, such as 36x36x36",
    "damping": "adaptive (default), paper, or a number",
    "preconditioner": "auto (default), ldos, kerker or none",
    "anderson": "auto (default), or the length of the history",
    "convergence": "energy=1e-6,forces=1e-3,stress=1e-4 (default), or some of these",
    "maxiter": "most diagonalisations in one SCF",
    "warm_start": "true (default) or false",
    "precision": "mixed (default) or double",
    "max_memory": "refuse a job that needs more GB than this",
    "threads": "by default all cores",
    "txt": "the log: a path, - for the screen, or none; by default PREFIX.log",
    "checkpoint": "a file that is saved during the SCF, and resumed from",
}


def add_keyword_arguments(parser: ArgumentParser, without: tuple[str, ...] = ()) -> None:
    group = parser.add_argument_group("keywords of the calculator")
    for name in (name for name in DEFAULTS if name not in NOT_OPTIONS + without):
        group.add_argument(
            *dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]),
            type=READERS.get(name, parse_value),
            default=SUPPRESS,
            metavar="X",
            help=HELP.get(name),
        )
    group.add_argument("--gamma", action="store_true", help="shift the mesh of --kpts to hold Γ")


def with_implied_values(words: Sequence[str]) -> list[str]:
    """``--spinorbit`` alone means true. As an optional value, argparse would take the structure's name for it."""
    return [
        f"{word}=true" if word == "--spinorbit" and following.lower() not in (*WORDS, "0", "1") else word
        for word, following in zip(words, [*words[1:], ""], strict=False)
    ]


def given_keywords(arguments: Namespace) -> dict[str, Any]:
    keywords = {name: value for name, value in vars(arguments).items() if name in DEFAULTS}
    if arguments.gamma and keywords.get("kpts") is not None:
        keywords["kpts"] = centred(keywords["kpts"])
    return keywords


def centred(kpts: Any) -> dict[str, Any]:
    mesh = normalise({"kpts": kpts})["kpts"]
    if isinstance(mesh, list) and isinstance(mesh[0], int):
        mesh = {"size": mesh}
    if not isinstance(mesh, dict) or not mesh.keys() & {"size", "density", "spacing"}:
        raise InputError("Only a mesh can be centred on Γ. Give one, such as 4x4x4.")
    return mesh | {"gamma": True}
