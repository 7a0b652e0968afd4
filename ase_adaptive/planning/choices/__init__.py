"""Resolves what the keywords leave open, such as ``ecut=None``, for given atoms. Hartree and Bohr from here down."""

from collections.abc import Iterator
from dataclasses import dataclass

from ase import Atoms
from ase.units import Bohr, Hartree

from ase_adaptive.basis.grid import Shape
from ase_adaptive.basis.spin import Spin
from ase_adaptive.crystal.kpoints import Mesh
from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import Settings
from ase_adaptive.parameters.protocols import PROTOCOLS
from ase_adaptive.planning.choices.discretisation import (
    KeptChoices,
    check_cutoff,
    choose_density_cutoff,
    choose_kpts,
    choose_shape,
    kept_for,
)
from ase_adaptive.planning.choices.electrons import (
    choose_bands,
    choose_moments,
    choose_spin,
    is_polarised,
    make_smearing,
)
from ase_adaptive.planning.choices.electrostatics import Electrostatics, choose_electrostatics
from ase_adaptive.planning.choices.exchange import choose_exchange
from ase_adaptive.planning.choices.hubbard import choose_hubbard_sites
from ase_adaptive.planning.magnetism import spin_warnings
from ase_adaptive.planning.mesh_symmetry import mesh_warnings
from ase_adaptive.planning.sampling import MeshChoice, PointList
from ase_adaptive.planning.spheres import check_spheres
from ase_adaptive.planning.spinors import coupling_warnings
from ase_adaptive.planning.vacuum import finite_axes, vacuum_cuts
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.library import functional_warnings, protocol_picks
from ase_adaptive.pseudo.suitability import check_data_sets, check_spin_orbit
from ase_adaptive.terms.occupation_matrices import HubbardSite
from ase_adaptive.warnings import LowCutoffWarning, OddElectronsWarning
from ase_adaptive.xc import get_functional

__all__ = ["Choices", "KeptChoices", "choice_warnings", "choose"]


@dataclass(frozen=True, eq=False)
class Choices:
    pseudos: tuple[Pseudopotential, ...]
    ecut: float
    ecut_density: float
    kpts: MeshChoice | PointList
    shape: Shape
    first_cell: Real  # for which the automatic mesh and grid were chosen
    spin: Spin
    moments: Real  # to start from; vectors for spinors
    filling: Filling
    bands: int  # to start with, the eigensolver's spare ones included
    electrostatics: Electrostatics
    dipole_axis: int | None
    cuts: dict[int, float]  # the axes along which the electrostatics has no images, and where the structure ends
    hubbard: tuple[HubbardSite, ...]
    exchange: Exchange | None  # of a hybrid


def choose(
    atoms: Atoms, settings: Settings, pseudos: tuple[Pseudopotential, ...], kept: KeptChoices | None = None
) -> Choices:
    check_data_sets(pseudos, get_functional(settings.xc))
    check_spin_orbit(pseudos, settings.spinorbit)
    cell = atoms.cell.array / Bohr
    ecut = max(pseudo.ecut for pseudo in pseudos) if settings.ecut is None else settings.ecut / Hartree
    ecut_density = choose_density_cutoff(ecut, settings, pseudos)
    kept = kept_for(cell, kept)
    moments, fixed_moment = choose_moments(atoms, settings, pseudos)
    hubbard = choose_hubbard_sites(settings.hubbard, pseudos)
    spin = choose_spin(moments, fixed_moment, settings, bool(hubbard))
    electrons = sum(pseudo.valence for pseudo in pseudos) - settings.charge
    filling = Filling(electrons, make_smearing(settings.smearing), fixed_moment, settings.nbands, spin.components)
    bands = choose_bands(filling, spin, moments)
    check_cutoff(cell, ecut, (settings.nbands or bands) // spin.components, settings)
    electrostatics, dipole_axis = choose_electrostatics(atoms, settings)
    kpts = choose_kpts(atoms, settings, kept)
    return Choices(
        pseudos=pseudos,
        ecut=ecut,
        ecut_density=ecut_density,
        kpts=kpts,
        shape=choose_shape(atoms, cell, ecut, ecut_density, settings, kept),
        first_cell=kept.first_cell,
        spin=spin,
        moments=moments,
        filling=filling,
        bands=bands,
        electrostatics=electrostatics,
        dipole_axis=dipole_axis,
        cuts={
            a: cut
            for a, cut in enumerate(vacuum_cuts(atoms).tolist())
            if electrostatics == "isolated" or a == dipole_axis
        },
        hubbard=hubbard,
        exchange=choose_exchange(atoms, settings, kpts, ecut),
    )


def choice_warnings(atoms: Atoms, settings: Settings, choices: Choices) -> Iterator[Warning]:
    """Spheres that overlap too far are refused here and not in ``choose``, which saved results also go through."""
    yield from check_spheres(atoms, choices.pseudos)
    yield from spin_warnings(settings, choices.pseudos, choices.moments)
    if choices.spin.spin_orbit:
        yield from coupling_warnings(choices.pseudos)
    if isinstance(choices.kpts, MeshChoice):
        labels = list(zip(choices.pseudos, map(tuple, choices.moments.reshape(len(atoms), -1).tolist()), strict=True))
        yield from mesh_warnings(Mesh(choices.kpts.size, choices.kpts.offset), atoms, labels)
    yield from functional_warnings(choices.pseudos, settings.xc)
    if settings.ecut is not None and not _is_the_protocols_own(atoms, settings):
        hardest = max(choices.pseudos, key=lambda pseudo: pseudo.ecut)
        if choices.ecut < 0.5 * hardest.ecut:
            yield LowCutoffWarning(
                f"ecut={settings.ecut:g} eV is far below the {hardest.ecut * Hartree:.0f} eV that {hardest.symbol} "
                f"({hardest.name}) needs, so the results may be meaningless. Raise it, or leave it out."
            )
    is_molecule = finite_axes(atoms).all()
    if (
        is_molecule
        and not is_polarised(choices.spin, choices.moments)
        and settings.spinpol is None
        and round(choices.filling.electrons) % 2
    ):
        yield OddElectronsWarning(
            f"The molecule has an odd number of electrons, {choices.filling.electrons:g}, but the calculation has no "
            "spin. Pass spinpol=True, or spinpol=False if that is what you want."
        )


def _is_the_protocols_own(atoms: Atoms, settings: Settings) -> bool:
    """Whether its checked data sets meet its cutoff, which says more than what they ask for."""
    if settings.protocol is None or (settings.ecut or 0) < PROTOCOLS[settings.protocol].ecut:
        return False
    found = protocol_picks(atoms.get_chemical_symbols(), settings.pseudopotentials, settings.xc, settings.protocol)
    return all(pick is not None and pick.is_checked for _, pick in found)
