"""From a plan to its Kohn-Sham model. The terms that only some calculations have are added here."""

from collections.abc import Iterator, Sequence

import numpy as np
from ase.units import Hartree

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.basis.basis import Basis
from ase_adaptive.basis.grid import Grid
from ase_adaptive.model import Model
from ase_adaptive.planning.plan import Plan
from ase_adaptive.planning.reuse import grid_serves, same_basis
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Term
from ase_adaptive.terms.dipole_layer import DipoleLayer
from ase_adaptive.terms.exact_exchange import ExactExchange
from ase_adaptive.terms.hubbard import Hubbard
from ase_adaptive.terms.isolation import Isolation
from ase_adaptive.terms.kinetic import Taper
from ase_adaptive.terms.one_centre_exchange import OneCentreExchange
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.builtin import with_published_digits
from ase_adaptive.xc.hybrids import Hybrid


def assemble(plan: Plan, team: Team, earlier: Basis | None = None, more_terms: Sequence[Term] = ()) -> Model:
    """An earlier basis, or its grid, is used again if it still fits."""
    settings, choices, crystal = plan.settings, plan.choices, plan.crystal
    basis = _basis(plan, team, earlier)
    sites = Sites(basis.grid, crystal.structure)
    functional, smoothing = get_functional(settings.xc), settings.ecut_smoothing / Hartree
    if exchange := choices.exchange:
        functional = Hybrid(settings.xc, exchange.fraction, exchange.omega).semilocal
    if any(pseudo.tabulated for pseudo in choices.pseudos):  # so that total energies are those of pw.x
        functional = with_published_digits(functional)
    terms = [*_extra_terms(plan, sites), *more_terms]
    model = Model(sites, crystal.symmetry, basis, choices.filling, functional, smoothing, terms)
    if exchange is None:
        return model
    in_spheres = [OneCentreExchange(model.matrices, exchange)] if model.matrices.species else []
    return model.with_terms(
        [*model.terms, ExactExchange(sites.structure, crystal.symmetry, basis, exchange), *in_spheres]
    )


def _extra_terms(plan: Plan, sites: Sites) -> Iterator[Term]:
    choices = plan.choices
    if plan.settings.ecut_taper:
        yield Taper(choices.ecut, plan.settings.ecut_taper / Hartree)
    if choices.electrostatics == "isolated":
        yield Isolation(sites, np.array(list(choices.cuts.values())))
    if choices.dipole_axis is not None:
        yield DipoleLayer(sites, choices.dipole_axis, choices.cuts[choices.dipole_axis])
    if choices.hubbard:
        yield Hubbard(sites.structure, plan.crystal.symmetry, choices.hubbard, choices.spin)


def _basis(plan: Plan, team: Team, earlier: Basis | None) -> Basis:
    choices, crystal, single = plan.choices, plan.crystal, plan.settings.precision == "mixed"
    if earlier is not None and grid_serves(earlier, plan):
        grid = earlier.grid
    else:
        grid = Grid.holding(crystal.structure.cell, choices.shape, np.sqrt(2 * choices.ecut_density))
    centre = crystal.symmetry.inversion_centre
    basis = Basis(grid, choices.ecut, crystal.kpoints, choices.spin, centre, choices.bands, single, team, plan.ranks)
    return earlier if earlier is not None and same_basis(earlier, basis) else basis
