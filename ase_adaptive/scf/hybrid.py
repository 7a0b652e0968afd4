"""The outer loop of a hybrid functional: freeze the exchange operator, run the SCF in it, and make the operator anew.

The exchange energy is concave in the density matrix. So the energy in a frozen operator lies above the true one, and
each SCF that lowers it lowers the true one too. docs/hybrids.md has the method.
"""

from collections.abc import Generator, Iterator
from dataclasses import astuple, replace
from math import hypot, inf, sqrt

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.solver import Guess
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.numerics.linalg import combine, orthonormalising
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.driver import WARM_STIFFNESS, Scheme, Start, Step, scf_steps
from ase_adaptive.scf.exchange_mixing import ExchangeMixer, Frozen
from ase_adaptive.scf.exchange_passes import ExchangePasses
from ase_adaptive.scf.stopping import ErrorGauge, Errors
from ase_adaptive.terms.exact_exchange import NAME, ExactExchange
from ase_adaptive.terms.one_centre_exchange import OneCentreExchange
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.hybrids import PARENT

# Errors of the energy for each electron: where the start with PBE ends, and about what its orbitals then have.
PARENT_ERROR, FIRST_ERROR = 1e-5, 2e-4
MOST_PARENT_STEPS = 20
# Each SCF ends at this share of the error that the last operator had, or at this share of the user's bounds.
INNER_SHARE, LAST_INNER_SHARE = 0.005, 0.5
# Forces and stress feel the operator's error as they would so many times that of a potential.
DERIVATIVE_MARGIN = 4.0


class OperatorGauge(ErrorGauge):
    """For the error that the frozen operator leaves in the energy. It is of one kind, so both parts count alike."""

    def errors(self, of_potential: float, of_eigensolver: float) -> Errors:
        error = of_potential + of_eigensolver
        return replace(super().errors(DERIVATIVE_MARGIN * error, 0), energy=super().errors(error, 0).energy)


def hybrid_steps(start: Start, scheme: Scheme, bounds: Errors, moments: Real) -> Iterator[Step]:
    """Like ``scf_steps``. Only the last step of each round has its true energy and its errors."""
    model, history, electrons = start.model, start.response_history, start.model.filling.electrons
    (exact,) = (term for term in model.terms if isinstance(term, ExactExchange))
    gauge, operator_gauge = (kind(model.structure, model.symmetry) for kind in (ErrorGauge, OperatorGauge))
    mixer = ExchangeMixer(model)
    passes = ExchangePasses(exact, model.basis.single, electrons, operator_gauge.goal(bounds))

    error, count = FIRST_ERROR * electrons, start.orbitals.count
    if (bands := _carried_bands(start)) is None:
        bands, potential = yield from _parent_steps(start, scheme, moments)
    else:
        potential, error = start.potential, min(error, inf if start.miss is None else WARM_STIFFNESS * start.miss**2)
    del start  # its orbitals
    exchanged = passes.of(bands, error)
    frozen = Frozen.of(bands, exchanged)

    while True:
        passes.go_on_from(bands, exchanged)
        inner = model.with_terms([frozen.term(bands) if term is exact else term for term in model.terms])
        guess = Guess(max(count, bands.count), bands.orbitals, bands.levels)
        by_error, least = astuple(gauge.errors(0, INNER_SHARE * error)), LAST_INNER_SHARE * np.array(astuple(bounds))
        steps = scf_steps(
            Start(inner, potential, guess, sqrt(error / WARM_STIFFNESS), "", history),
            scheme,
            Errors(*np.maximum(by_error, least).tolist()),
        )
        del inner, guess, bands, exchanged
        while not (step := next(steps)).converged:
            yield replace(step, errors=None)
        del steps
        assert step.errors is not None
        state, bands, potential = step.state, step.state.bands, step.best_potential

        exchanged = passes.of(bands, error)
        lack, error = mixer.learn(frozen, state, exchanged)
        state = replace(state, energies=state.energies | {NAME: state.energies.get(NAME, 0.0) + lack})
        # Before the first pass over the full grid, that grid's part of the error is not known.
        has_seen_full_grid = exchanged.error < inf
        errors = _together(step.errors, operator_gauge.errors(error, exchanged.error if has_seen_full_grid else 0.0))
        if errors.within(bounds) and has_seen_full_grid:
            del mixer, passes, frozen, exchanged  # to make room for the last pass, in double precision
            yield replace(step, state=state, errors=errors)
            return
        yield replace(step, state=state, errors=None if errors.within(bounds) else errors, converged=False)
        frozen = mixer.next(bands, exchanged)
        del state, step


def parent_model(model: Model) -> Model:
    """With PBE in the place of the hybrid."""
    semilocal = [term for term in model.terms if not isinstance(term, ExactExchange | OneCentreExchange)]
    return model.with_terms(semilocal).with_functional(get_functional(PARENT))


def _parent_steps(start: Start, scheme: Scheme, moments: Real) -> Generator[Step, None, tuple[Bands, Real]]:
    """The first orbitals, with the hybrid's potential for them.

    From free atoms that takes a rough SCF. A warm start gets one diagonalisation, which leaves it in its state.
    """
    model, parent = start.model, parent_model(start.model)
    offset = model.atomic_potential(moments) - parent.atomic_potential(moments)
    rough = Errors(PARENT_ERROR * model.filling.electrons, inf, inf)
    most = MOST_PARENT_STEPS if start.orbitals.levels is None else 1
    steps = scf_steps(replace(start, model=parent, potential=start.potential - offset), scheme, rough)
    for number, step in enumerate(steps, 1):
        state = step.state
        # A checkpoint of this step is to start the hybrid.
        shifted = replace(state, v_in=state.v_in + offset, v_out=state.v_out + offset)
        yield Step(shifted, step.damping, step.accepted, None, step.best_potential + offset, converged=False)
        if step.accepted and number >= most:
            break
    if most == 1:
        return state.bands, start.potential
    return state.bands, step.best_potential - state.v_out + model.potential(state.electrons.density)


def _carried_bands(start: Start) -> Bands | None:
    """The orbitals of a warm start, made orthonormal, if they and their occupations are known at all k-points."""
    model, levels, orbitals = start.model, start.orbitals.levels, start.orbitals.orbitals
    basis = model.basis
    if levels is None or not levels.fit(basis, levels.count):
        return None

    def orthonormal(block: Block, team: Team) -> Array | None:
        sphere = basis.spheres[block.k]
        if len(orbitals.get(block, ())) < levels.count:
            return None
        rows = np.ascontiguousarray(orbitals[block][: levels.count])
        matrix = sphere.distribution.agreed(orthonormalising, model.overlap.gram(sphere, rows, team), 1e-4)
        return combine(matrix, rows, team) if matrix.shape[1] == len(rows) else None

    found = zip(basis.blocks, basis.map_blocks(orthonormal, basis.blocks), strict=True)
    rows = {block: rows for block, rows in found if rows is not None}
    if basis.ranks.sum(np.array([len(basis.blocks) - len(rows)]))[0]:
        return None
    return Bands(basis, rows, levels.eigenvalues, np.zeros_like(levels.eigenvalues), levels.occupations, basis.single)


def _together(a: Errors, b: Errors) -> Errors:
    """Errors of the energy add. Those of forces and stress go as its root, and so add in quadrature."""
    return Errors(a.energy + b.energy, hypot(a.forces, b.forces), hypot(a.stress, b.stress))
