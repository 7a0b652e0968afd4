"""What is chosen for the user, from the atoms and the keywords. Hartree and Bohr from here down."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from ase_adaptive.basis.grid import Shape, default_shape, smallest_shape, sphere_extent
from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.electrons.smearing import FermiDirac, MarzariVanderbilt, MethfesselPaxton, Smearing
from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import HubbardSetting, Settings, SmearingSetting, is_path
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.library import functional_warnings
from ase_adaptive.sampling import MeshChoice, PointList, resolve_kpts
from ase_adaptive.terms.hubbard import HubbardSite, projection_shells
from ase_adaptive.vacuum import vacuum_axes

# An automatic mesh and grid are held up to this principal strain, so that an equation of state is smooth.
HELD_STRAIN = 0.08


@dataclass(frozen=True, eq=False)
class Choices:
    pseudos: tuple[Pseudopotential, ...]
    ecut: float
    kpts: MeshChoice | PointList
    shape: Shape
    first_cell: Real  # for which the automatic mesh and grid were chosen
    spins: int
    moments: Real  # to start from
    filling: Filling
    bands: int  # to start with, the eigensolver's spare ones included
    electrostatics: Literal["periodic", "dipole", "isolated"]
    dipole_axis: int | None
    hubbard: tuple[HubbardSite, ...]


@dataclass(frozen=True, eq=False)
class Held:
    """Automatic choices from an earlier cell of the same atoms. One that is None is made afresh."""

    first_cell: Real
    kpts: MeshChoice | PointList | None
    shape: Shape | None


def choose(atoms: Atoms, settings: Settings, pseudos: tuple[Pseudopotential, ...], held: Held | None = None) -> Choices:
    cell = atoms.cell.array / Bohr
    ecut = max(pseudo.ecut for pseudo in pseudos) if settings.ecut is None else settings.ecut / Hartree
    if held is None or abs(np.linalg.svd(np.linalg.solve(held.first_cell, cell))[1] - 1).max() > HELD_STRAIN:
        held = Held(cell, None, None)
    moments, fixed = _moments(atoms, settings, pseudos)
    spins = 2 if moments.any() or fixed is not None or settings.spinpol else 1
    filling = Filling(
        sum(p.valence for p in pseudos) - settings.charge, _smearing(settings.smearing), fixed, settings.nbands
    )
    bands = _bands(filling, spins, moments)
    _check_plane_waves(cell, ecut, bands, settings)
    electrostatics, dipole_axis = _electrostatics(atoms, settings)
    kpts = _kpts(atoms, settings, held)
    shape = _shape(cell, ecut, settings, held)
    hubbard = _hubbard_sites(settings.hubbard, pseudos)
    return Choices(
        pseudos,
        ecut,
        kpts,
        shape,
        held.first_cell,
        spins,
        moments,
        filling,
        bands,
        electrostatics,
        dipole_axis,
        hubbard,
    )


def choice_warnings(atoms: Atoms, settings: Settings, choices: Choices) -> Iterator[str]:
    yield from functional_warnings(choices.pseudos, settings.xc)
    if settings.ecut is not None:
        hardest = max(choices.pseudos, key=lambda pseudo: pseudo.ecut)
        if choices.ecut < 0.5 * hardest.ecut:
            yield (
                f"ecut={settings.ecut:g} eV is far below the {hardest.ecut * Hartree:.0f} eV that {hardest.symbol} "
                f"({hardest.name}) needs, so the results may be meaningless. Raise it, or leave it out."
            )
    is_molecule = (~atoms.pbc | vacuum_axes(atoms)).all()
    if is_molecule and choices.spins == 1 and settings.spinpol is None and round(choices.filling.electrons) % 2:
        yield (
            f"The molecule has an odd number of electrons, {choices.filling.electrons:g}, but the calculation has no "
            "spin. Pass spinpol=True, or spinpol=False if that is what you want."
        )


def _kpts(atoms: Atoms, settings: Settings, held: Held) -> MeshChoice | PointList:
    on_path = is_path(settings.kpts)  # a path never feeds a density
    fresh = resolve_kpts(None if on_path else settings.kpts, atoms)
    assert isinstance(fresh, MeshChoice | PointList)
    return held.kpts if held.kpts and isinstance(fresh, MeshChoice) and fresh.automatic else fresh


def _shape(cell: Real, ecut: float, settings: Settings, held: Held) -> Shape:
    radius = math.sqrt(2 * ecut)
    if settings.gpts is not None:
        least = tuple(int(width) + 1 for width in 2 * sphere_extent(cell, radius))
        if any(have < need for have, need in zip(settings.gpts, least, strict=True)):
            raise BadInput(
                f"gpts={settings.gpts} cannot hold the orbitals at this cutoff, which need at least {least}. "
                f"Leave gpts out to get {default_shape(cell, 2 * radius)}."
            )
        return settings.gpts
    if held.shape and all(
        have >= need for have, need in zip(held.shape, smallest_shape(cell, 2 * radius), strict=True)
    ):
        return held.shape
    return default_shape(cell, 2 * radius)


def _smearing(setting: SmearingSetting | None) -> Smearing | None:
    if setting is None:
        return None
    if setting.name == "methfessel-paxton":
        return MethfesselPaxton(setting.width / Hartree, setting.order)
    kinds = {"gaussian": Smearing, "fermi-dirac": FermiDirac, "marzari-vanderbilt": MarzariVanderbilt}
    return kinds[setting.name](setting.width / Hartree)


def _moments(atoms: Atoms, settings: Settings, pseudos: tuple[Pseudopotential, ...]) -> tuple[Real, float | None]:
    """The moments to start from, and the total to hold."""
    moments = np.array(atoms.get_initial_magnetic_moments(), float)
    if settings.spinpol is False:
        return np.zeros(len(atoms)), None
    for atom, (moment, pseudo) in enumerate(zip(moments, pseudos, strict=True)):
        if abs(moment) > pseudo.valence + 1e-9:
            raise BadInput(
                f"The initial moment of atom {atom} is {moment:g}, but {pseudo.symbol} ({pseudo.name}) has only "
                f"{pseudo.valence:g} valence electrons. Give moments in Bohr magnetons."
            )
    fixed = (
        None
        if settings.fixmagmom is False
        else float(moments.sum() if settings.fixmagmom is True else settings.fixmagmom)
    )
    if not moments.any() and (fixed or (fixed is None and settings.spinpol)):
        seeds = np.array([_seed_moment(pseudo) for pseudo in pseudos])
        moments = seeds if fixed is None else seeds * fixed / seeds.sum()
    return moments, fixed


def _seed_moment(pseudo: Pseudopotential) -> float:
    """Most of the Hund's-rule moment of an open d or f shell; a little for other atoms."""
    shells = [(orbital.radial.l, orbital.occupation) for orbital in pseudo.atom.orbitals]
    unpaired = sum(min(filled, 4 * l + 2 - filled) for l, filled in shells if l >= 2)
    return max(0.8 * unpaired, 0.5)


def _bands(filling: Filling, spins: int, moments: Real) -> int:
    electrons = filling.electrons
    if electrons <= 0:
        raise BadInput(f"The charge leaves {electrons:g} valence electrons. It counts the electrons removed: lower it.")
    counts = [count for _, count in filling.reservoirs(spins)]
    if min(counts) < -1e-9:
        raise BadInput(f"fixmagmom={filling.moment:g} is more than the {electrons:g} valence electrons can give.")
    if filling.smearing is None and any(abs(count - round(count)) > 1e-6 for count in counts):
        advice = "Pass spinpol=True, or use" if spins == 1 else "Change the charge or fixmagmom, or use"
        raise BadInput(
            f"smearing=None fills whole bands, and {electrons:g} electrons"
            + ("" if filling.moment is None else f" with a moment of {filling.moment:g}")
            + f" do not. {advice} a smearing such as ('gaussian', 0.1)."
        )
    full = math.ceil((electrons + abs(filling.moment or 0)) / 2 - 1e-9)
    if filling.bands is not None:
        if filling.bands < full:
            raise BadInput(
                f"nbands={filling.bands} cannot hold {electrons:g} electrons. Give at least {full}, or leave it out."
            )
        return max(filling.bands, full + _spare(full))
    if filling.moment is None:
        full = math.ceil((electrons + 0.7 * abs(moments.sum())) / 2)
    return full + _spare(full) if filling.smearing is None else math.ceil(1.08 * full) + 4


def _spare(full: int) -> int:
    """Empty bands speed up the convergence of the last full ones, and show a gap."""
    return max(1, math.ceil(0.02 * full))


def _check_plane_waves(cell: Real, ecut: float, bands: int, settings: Settings) -> None:
    plane_waves = abs(np.linalg.det(cell)) * (2 * ecut) ** 1.5 / (6 * np.pi**2)
    if plane_waves < 2 * bands + 8:
        raise BadInput(
            f"The cutoff of {ecut * Hartree:.0f} eV gives only about {plane_waves:.0f} plane waves, too few for "
            f"{bands} bands. Raise ecut or lower nbands, and check that the cell is in Å."
        )
    if settings.ecut_smoothing >= ecut * Hartree:
        raise BadInput(f"ecut_smoothing must be less than the cutoff, {ecut * Hartree:.0f} eV.")


def _electrostatics(atoms: Atoms, settings: Settings) -> tuple[Literal["periodic", "dipole", "isolated"], int | None]:
    open_axes, vacuum = np.flatnonzero(~atoms.pbc), np.flatnonzero(~atoms.pbc | vacuum_axes(atoms))
    kind = settings.electrostatics
    if kind == "auto":
        kind = (
            "isolated"
            if len(open_axes) == 3
            else "dipole"
            if len(open_axes) == 1 and not settings.charge
            else "periodic"
        )
    if kind == "isolated" and len(vacuum) < 3:
        raise BadInput("electrostatics='isolated' needs vacuum along every axis. Call atoms.center(vacuum=5.0).")
    if kind != "dipole":
        return kind, None
    if settings.charge:
        raise BadInput("The dipole of a charged cell depends on the origin. Pass electrostatics='periodic'.")
    axes = open_axes if len(open_axes) == 1 else vacuum
    if len(axes) != 1:
        raise BadInput("electrostatics='dipole' needs a slab. Set atoms.pbc to False along the one axis with vacuum.")
    return kind, int(axes[0])


def _hubbard_sites(
    settings: tuple[HubbardSetting, ...], pseudos: tuple[Pseudopotential, ...]
) -> tuple[HubbardSite, ...]:
    """An entry for an atom overrides one for its element. Entries for absent elements are ignored."""
    strengths: dict[tuple[int, int], float] = {}
    for setting in sorted(settings, key=lambda setting: isinstance(setting.target, int)):
        if isinstance(setting.target, int) and setting.target >= len(pseudos):
            raise BadInput(f"hubbard names atom {setting.target}, but there are only {len(pseudos)} atoms.")
        for atom, pseudo in enumerate(pseudos):
            if setting.target in (atom, pseudo.symbol):
                strengths[atom, _hubbard_shell(pseudo, setting.shell)] = setting.u / Hartree
    return tuple(HubbardSite(atom, shell, u) for (atom, shell), u in sorted(strengths.items()) if u)


def _hubbard_shell(pseudo: Pseudopotential, label: str | None) -> int:
    shells = projection_shells(pseudo)
    fitting = [n for n, shell in enumerate(shells) if (shell.label.lower() == label if label else shell.radial.l >= 2)]
    if not fitting:
        raise BadInput(
            f"hubbard asks for {'the ' + label if label else 'a d or f'} shell of {pseudo.symbol}, but {pseudo.name} has "
            f"{', '.join(shell.label for shell in shells)}. Name one: {{'{pseudo.symbol}': {{'{shells[-1].label}': U}}}}."
        )

    def openness(number: int) -> tuple[bool, bool, int]:
        l, filled = shells[number].radial.l, shells[number].occupation
        return (
            0 < filled < 4 * l + 2,
            filled < 4 * l + 2 and l == 2 and all(shells[n].radial.l == 3 or n == number for n in fitting),
            l if filled else -l,
        )

    return max(fitting, key=openness)
