"""What was chosen for a calculation, and why, as the rows that open its log."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from ase.units import Bohr, GPa, Hartree

from ase_adaptive.parameters.protocols import PROTOCOLS, protocol_advice
from ase_adaptive.planning.magnetism import has_own_moments
from ase_adaptive.planning.plan import Plan
from ase_adaptive.planning.sampling import MeshChoice
from ase_adaptive.planning.sizes import rank_groups
from ase_adaptive.pseudo.cutoff import pulay_pressure
from ase_adaptive.pseudo.library import protocol_picks, source_notes
from ase_adaptive.pseudo.spin_orbit import has_spin_orbit
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.builtin import with_published_digits

Rows = Iterator[tuple[str, str]]

# GPa. Less moves the lattice constant of a common solid by under 0.1%.
NOTABLE_PULAY_PRESSURE = 0.2
# An insulator's exchange has seldom any use for more.
MANY_Q_POINTS = 216


def describe(plan: Plan) -> Rows:
    for section in _protocol, _system, _cutoff, _sampling, _exchange, _electrons, _running:
        yield from section(plan)


def _protocol(plan: Plan) -> Rows:
    settings = plan.settings
    if settings.protocol:
        yield "Protocol", settings.protocol
        found = protocol_picks(
            plan.atoms.get_chemical_symbols(), settings.pseudopotentials, settings.xc, settings.protocol
        )
        if unchecked := [symbol for symbol, pick in found if pick and not pick.is_checked]:
            yield "", f"Its data set for {', '.join(unchecked)} is unchecked: test what you rely on."


def _system(plan: Plan) -> Rows:
    choices, xc = plan.choices, plan.settings.xc
    yield "System", f"{plan.atoms.get_chemical_formula()}, {choices.filling.electrons:g} valence electrons, {xc}"
    for pseudo in dict.fromkeys(choices.pseudos):
        core = ", core correction" if pseudo.core else ""
        kind = "" if pseudo.augmentation is None else ", PAW" if pseudo.augmentation.waves else ", ultrasoft"
        yield pseudo.symbol, f"{pseudo.name}{kind}, {pseudo.valence:g} electrons{core}"
    for note in source_notes(plan.atoms.get_chemical_symbols(), plan.settings.pseudopotentials, choices.pseudos):
        yield "Source", note
    functional = get_functional(xc)
    modelled = [pseudo.symbol for pseudo in dict.fromkeys(choices.pseudos) if pseudo.core and not pseudo.augmentation]
    if functional.uses_tau and modelled:
        yield "Meta-GGA", f"the kinetic energy density of the core correction is a model, for {', '.join(modelled)}"
    if any(pseudo.tabulated for pseudo in choices.pseudos) and with_published_digits(functional) is not functional:
        yield "Correlation", "with the published digits of PW92, as in pw.x, since a pseudopotential is tabulated"


def _cutoff(plan: Plan) -> Rows:
    settings, choices = plan.settings, plan.choices
    if settings.ecut is not None:
        wall = f", with a taper of {settings.ecut_taper:g} eV" * bool(settings.ecut_taper)
        yield "Cutoff", f"{choices.ecut * Hartree:.1f} eV, {_origin(plan, 'ecut')}{wall}"
    else:
        hardest = max(choices.pseudos, key=lambda pseudo: pseudo.ecut)
        yield "Cutoff", f"{choices.ecut * Hartree:.1f} eV, for {hardest.symbol} ({hardest.ecut_source})"
        yield "", "Energies to be subtracted need one cutoff: see recommended_ecut."
    if advice := protocol_advice(settings.pseudopotentials, choices.ecut * Hartree):
        yield "", advice
    if choices.ecut_density > 4.001 * choices.ecut:
        need = "for the cores in a meta-GGA" if get_functional(settings.xc).uses_tau else "for the augmentation charges"
        reason = _origin(plan, "ecut_density") if settings.ecut_density else need
        yield "Density cutoff", f"{choices.ecut_density * Hartree:.1f} eV, {reason}"
    if _cell_has_changed(plan) and not any(settings.widths.values()):
        volume = float(abs(np.linalg.det(choices.first_cell)))
        pressure = pulay_pressure(choices.pseudos, choices.ecut, volume) * Hartree / Bohr**3 / GPa
        if pressure > NOTABLE_PULAY_PRESSURE:
            remedy = "To relax the cell, set ecut_taper=40 or raise ecut."
            yield "Pulay stress", f"roughly {pressure:.1f} GPa, which shrinks a relaxed cell. {remedy}"


def _sampling(plan: Plan) -> Rows:
    settings, choices, symmetry, kpoints = plan.settings, plan.choices, plan.crystal.symmetry, plan.crystal.kpoints
    held = "; held from an earlier cell" if _cell_has_changed(plan) else ""
    finer = f", and for exchange and correlation the waves up to {settings.ecut_xc:.0f} eV" if settings.ecut_xc else ""
    finer += ", refined for the meta-GGA" * get_functional(settings.xc).uses_tau
    reason = "as given" if settings.gpts else f"holds the density's sphere{finer}{held}"
    yield "FFT grid", f"{_times(choices.shape)}, {reason}"
    if isinstance(choices.kpts, MeshChoice):
        reason = choices.kpts.reason + (held if choices.kpts.automatic else "")
        yield "k-points", f"{_times(choices.kpts.size)}, {len(kpoints)} irreducible ({reason})"
    else:
        yield "k-points", f"{len(kpoints)}, as listed"
    lost = f" of {symmetry.found}; the mesh or the grid breaks the rest" if len(symmetry) < symmetry.found else ""
    real = "; an inversion centre makes all orbitals real" if symmetry.inversion_centre is not None else ""
    if lost and plan.branch.operations is not None:
        lost = f" of {symmetry.found}, as far as the state that ground_state=True found keeps them"
    kind = " of the magnetic order" * bool(symmetry.spin and choices.moments.any())
    yield "Symmetry", f"{_counted(len(symmetry), 'operation')}{kind}{lost}{real}" if settings.symmetry else "off"


def _exchange(plan: Plan) -> Rows:
    if (exchange := plan.choices.exchange) is None:
        return
    screened = f"screened with ω = {exchange.omega / Bohr:.4f} / Å" if exchange.omega else "unscreened"
    in_spheres = exchange.omega and any(pseudo.augmentation for pseudo in plan.choices.pseudos)
    yield (
        "Exact exchange",
        f"{exchange.fraction:g} of it, {screened}" + ", but not inside the PAW spheres" * bool(in_spheres),
    )
    pairs = f"pair densities to {exchange.ecut * Hartree:.1f} eV"
    yield "", f"{_times(exchange.mesh)} q-points, singularity {exchange.singularity}, {pairs}"
    if math.prod(exchange.mesh) > MANY_Q_POINTS:
        yield "", "The cost is in proportion to the q-points. exchange={'qpts': ...} takes a sub-mesh of the k-points."


def _electrons(plan: Plan) -> Rows:
    settings, choices, smearing = plan.settings, plan.choices, plan.settings.smearing
    yield "Occupations", "whole" if smearing is None else f"{smearing.name} smearing, {smearing.width:g} eV"
    growing = f"{choices.bands}, and more if the top one fills"
    yield "Bands", f"{settings.nbands}, as given" if settings.nbands else growing
    yield from _spin(plan)
    if choices.electrostatics != "periodic":
        axis = choices.dipole_axis
        yield "Electrostatics", "isolated" if axis is None else f"dipole correction along axis {axis}"
    if settings.hubbard:
        sites = dict.fromkeys(f"{plan.atoms.symbols[site.atom]} {site.u * Hartree:g} eV" for site in choices.hubbard)
        yield "Hubbard U", ", ".join(sites) or "none, since hubbard gives none to any of these atoms"
    if settings.dispersion:
        yield "Dispersion", f"{settings.dispersion}, added to the results, but not to the energies below"


def _spin(plan: Plan) -> Rows:
    choices, spin = plan.choices, plan.choices.spin
    guessed = ", guessed from the elements" * bool(choices.moments.any() and not has_own_moments(plan.atoms))
    if spin.channels == 2:
        fixed = "" if choices.filling.moment is None else f", held at {choices.filling.moment:g}"
        yield "Spin", f"collinear, from a moment of {choices.moments.sum():g} μB{guessed}{fixed}"
    elif choices.moments.any():
        total = ", ".join(f"{part:z.3f}" for part in choices.moments.sum(axis=0))
        yield "Spin", f"non-collinear, from a moment of ({total}) μB{guessed}"
    elif spin.has_spinors:
        yield "Spin", "spinors with time reversal, and so no moments"
    if spin.spin_orbit:
        names = {pseudo: pseudo.symbol for pseudo in choices.pseudos}
        names = {p: f"{s} ({p.name})" if list(names.values()).count(s) > 1 else s for p, s in names.items()}
        felt, scalar = (", ".join(s for p, s in names.items() if has_spin_orbit(p) == has) for has in (True, False))
        yield "Spin-orbit", f"felt by {felt}" + f"; not by {scalar}, whose data set lacks it" * bool(scalar)


def _running(plan: Plan) -> Rows:
    settings, wanted = plan.settings, plan.settings.convergence
    bounds = f"{wanted.energy:g} eV/atom, {wanted.forces:g} eV/Å, {wanted.stress:g} eV/Å³"
    yield "SCF", f"damping {settings.damping}, to {bounds}"
    workers = _counted(plan.threads, "thread") + (f" on each of {plan.ranks.size} ranks" if plan.ranks.size > 1 else "")
    yield "Resources", f"{workers}, {settings.precision} precision, about {plan.memory / 1e6:.0f} MB"
    if plan.ranks.size > 1:
        yield "MPI layout", _layout(plan)


def _layout(plan: Plan) -> str:
    groups = rank_groups(plan.choices, plan.crystal, plan.ranks.size)
    sizes, idle = Counter(map(len, groups)), plan.ranks.size - sum(map(len, groups))
    blocks = f"{_counted(groups.total(), 'block')} (k-points × spins)"
    if max(sizes) == 1:
        layout = f"{blocks} over {_counted(len(groups), 'rank')}"
    else:
        kinds = " and ".join(f"{_counted(count, 'group')} of {_counted(size, 'rank')}" for size, count in sizes.items())
        layout = f"{blocks} over {kinds}; a group divides the plane waves"
    return layout + (f"; {_counted(idle, 'rank')} without orbitals" if idle else "")


def _origin(plan: Plan, name: str) -> str:
    settings = plan.settings
    is_its_own = settings.protocol and getattr(PROTOCOLS[settings.protocol], name) == getattr(settings, name)
    return "the protocol's" if is_its_own else "as given"


def _cell_has_changed(plan: Plan) -> bool:
    return not np.allclose(plan.choices.first_cell, plan.atoms.cell.array / Bohr)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count > 1)}"


def _times(sizes: Iterable[int]) -> str:
    return "×".join(map(str, sizes))
