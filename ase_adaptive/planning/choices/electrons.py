"""The smearing, the starting moments and the number of bands."""

import math

import numpy as np
from ase import Atoms
from ase.units import Hartree

from ase_adaptive.basis.spin import COLLINEAR, UNPOLARISED, Spin
from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.electrons.smearing import FermiDirac, MarzariVanderbilt, MethfesselPaxton, Smearing
from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import Settings, SmearingSetting
from ase_adaptive.planning.spinors import needs_spinors
from ase_adaptive.pseudo.base import Pseudopotential

# Initial moments are usually larger than the final ones. If they are not, bands are added later.
SURVIVING_MOMENT = 0.7


def make_smearing(setting: SmearingSetting | None) -> Smearing | None:
    if setting is None:
        return None
    if setting.name == "methfessel-paxton":
        return MethfesselPaxton(setting.width / Hartree, setting.order)
    kinds = {"gaussian": Smearing, "fermi-dirac": FermiDirac, "marzari-vanderbilt": MarzariVanderbilt}
    return kinds[setting.name](setting.width / Hartree)


def choose_moments(atoms: Atoms, settings: Settings, pseudos: tuple[Pseudopotential, ...]) -> tuple[Real, float | None]:
    """The moments to start from, and the total to hold. For spinors they are vectors, and numbers point along z."""
    moments, total = _given_or_seeded(atoms, settings, pseudos)
    return np.outer(moments, [0, 0, 1]) if needs_spinors(atoms, settings) and moments.ndim == 1 else moments, total


def choose_spin(moments: Real, fixed_moment: float | None, settings: Settings, has_hubbard: bool) -> Spin:
    if moments.ndim > 1:
        # Time reversal leaves no magnetisation, but a shell's matrix keeps the part in spin that L·σ gives it.
        return Spin.of_spinors(magnetic=bool(moments.any()) or has_hubbard, spin_orbit=bool(settings.spinorbit))
    return COLLINEAR if moments.any() or fixed_moment is not None or settings.spinpol else UNPOLARISED


def is_polarised(spin: Spin, moments: Real) -> bool:
    """Whether there can be a magnetisation. The rows of the density do not tell, since U adds some to any spinors."""
    return spin.channels == 2 or bool(moments.any())


def _given_or_seeded(
    atoms: Atoms, settings: Settings, pseudos: tuple[Pseudopotential, ...]
) -> tuple[Real, float | None]:
    moments = np.array(atoms.get_initial_magnetic_moments(), float)
    if settings.spinpol is False:
        return np.zeros(len(atoms)), None
    for atom, (moment, pseudo) in enumerate(
        zip(moments if moments.ndim == 1 else np.linalg.norm(moments, axis=1), pseudos, strict=True)
    ):
        if abs(moment) > pseudo.valence + 1e-9:
            raise BadInput(
                f"The initial moment of atom {atom} is {moment:g}, but {pseudo.symbol} ({pseudo.name}) has only "
                f"{pseudo.valence:g} valence electrons. Give moments in Bohr magnetons."
            )
    if settings.fixmagmom is False:
        return (_seed_moments(pseudos) if settings.spinpol and not moments.any() else moments), None
    total = float(moments.sum() if settings.fixmagmom is True else settings.fixmagmom)
    if total and not moments.any():
        seeds = _seed_moments(pseudos)
        moments = seeds * total / seeds.sum()
    return moments, total


def choose_bands(filling: Filling, spin: Spin, moments: Real) -> int:
    """How many the eigensolver starts with."""
    _check_filling(filling, spin, is_polarised(spin, moments))
    full = math.ceil((filling.electrons + abs(filling.moment or 0)) * spin.components / 2 - 1e-9)
    if filling.bands is not None:
        if filling.bands < full:
            raise BadInput(
                f"nbands={filling.bands} cannot hold {filling.electrons:g} electrons. "
                f"Give at least {full}, or leave it out."
            )
        return max(filling.bands + 1, full + _spare_bands(full))  # one more, to tell whether it would be empty
    if spin.has_spinors:  # an even number, so that no Kramers pair is cut
        half = math.ceil(full / 2)
        return 2 * (half + _spare_bands(half) if filling.smearing is None else math.ceil(1.08 * half) + 3)
    if filling.moment is None:
        full = math.ceil((filling.electrons + SURVIVING_MOMENT * abs(moments.sum())) / 2)
    return full + _spare_bands(full) if filling.smearing is None else math.ceil(1.08 * full) + 4


def _seed_moments(pseudos: tuple[Pseudopotential, ...]) -> Real:
    """Most of the Hund's-rule moment of an open d or f shell; a little for other atoms."""

    def unpaired(pseudo: Pseudopotential) -> float:
        shells = [(orbital.radial.l, orbital.occupation) for orbital in pseudo.atom.orbitals]
        return sum(min(filled, 4 * l + 2 - filled) for l, filled in shells if l >= 2)

    return np.array([max(0.8 * unpaired(pseudo), 0.5) for pseudo in pseudos])


def _check_filling(filling: Filling, spin: Spin, polarised: bool) -> None:
    electrons = filling.electrons
    if electrons <= 0:
        raise BadInput(f"The charge leaves {electrons:g} valence electrons. It counts the electrons removed: lower it.")
    # Time reversal makes spinors come in pairs.
    counts = [
        count / (2 if spin.has_spinors and not polarised else 1) for _, count in filling.reservoirs(spin.channels)
    ]
    if min(counts) < -1e-9:
        raise BadInput(f"fixmagmom={filling.moment:g} is more than the {electrons:g} valence electrons can give.")
    if filling.smearing is None and any(abs(count - round(count)) > 1e-6 for count in counts):
        advice = "Change the charge or fixmagmom, or use" if polarised else "Pass spinpol=True, or use"
        raise BadInput(
            f"smearing=None fills whole bands, and {electrons:g} electrons"
            + ("" if filling.moment is None else f" with a moment of {filling.moment:g}")
            + f" do not. {advice} a smearing such as ('gaussian', 0.1)."
        )


def _spare_bands(full: int) -> int:
    """Empty bands speed up the convergence of the last full ones, and show a gap."""
    return max(1, math.ceil(0.02 * full))
