"""The start at a new geometry: the weights of earlier ones, and their orbitals carried over."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from numpy.testing import assert_allclose

from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.extrapolation import FARTHEST, WarmStart
from ase_adaptive.scf.kriging import BLUR, interpolation_weights
from ase_adaptive.scf.orbital_transfer import OrbitalSet, extrapolated, following_atoms
from tests.calculations import WHOLE_CALCULATIONS, calculator, hydrogen, silicon
from tests.comparisons import gamma_centred, rotated
from tests.scf.systems import model_and_state

pytestmark = WHOLE_CALCULATIONS
DIRECTION = np.array([[0.6, 0.0, 0.0], [0.0, -0.8, 0.0]])


def on_a_line(*distances: float) -> tuple[Real, float]:
    return interpolation_weights([distance * DIRECTION for distance in distances])


@pytest.mark.parametrize(
    ("steps", "weights"),
    [((1,), [1]), ((1, 2), [2, -1]), ((1, 2, 3), [3, -3, 1]), ((-1, 1), [0.5, 0.5]), ((1, 0, -1), [0, 1, 0])],
    ids=["constant", "linear", "quadratic", "between", "reversal"],
)
def test_along_a_line_the_weights_are_those_of_a_polynomial(steps: tuple, weights: list[float]) -> None:
    found, _ = on_a_line(*0.05 * np.array(steps))
    assert found.sum() == pytest.approx(1)
    assert_allclose(found, weights, atol=0.1)


def test_miss_is_the_distance_that_the_weights_do_not_bridge() -> None:
    misses = [on_a_line(*0.05 * np.arange(1, count + 1))[1] for count in (1, 2, 3)]
    assert misses[0] == pytest.approx(0.05, rel=0.01)
    assert misses[2] < misses[1] / 2 < misses[0] / 10
    sideways = 0.03 * np.array([[0, 0, 1], [0, 0, 0]])
    weights, miss = interpolation_weights([sideways + distance * DIRECTION for distance in (0.02, 0.04)])
    assert (*weights, miss) == pytest.approx((2, -1, 0.03), rel=0.05)


@pytest.mark.parametrize("distances", [(1.0, 1.0001, 1.0002), (0.1, 0.1, 0.1)], ids=["far jump", "repeated"])
def test_points_too_close_for_the_jump_do_not_magnify_their_noise(distances: tuple) -> None:
    weights, miss = on_a_line(*distances)
    noise = abs(weights).sum() * BLUR
    assert noise < miss and miss > 0.5 * distances[0]


def test_jump_beyond_all_earlier_geometries_starts_from_free_atoms() -> None:
    (model, state), starts = model_and_state(hydrogen()), []
    for bohr in 0.5 * FARTHEST, 1.1 * FARTHEST:
        warm, moments = WarmStart(), np.zeros(2)
        warm.remember(model, state.v_in, state.electrons, moments, converged=True)
        starts.append(warm.start(model_and_state(hydrogen(0.8 + 0.53 * bohr))[0], moments, 4))
    assert starts[0].miss == pytest.approx(0.5 * FARTHEST, rel=0.1) and starts[0].orbitals.orbitals
    assert starts[1].miss is None and not starts[1].orbitals.orbitals


def residuals(atoms: Atoms, block: tuple, rows: Array) -> Real:
    """|Hψ − ⟨H⟩ψ| of each row, in the converged potential of these atoms."""
    model, state = model_and_state(atoms)
    rows = np.ascontiguousarray(rows, model.basis.spheres[block.k].dtype(False))
    images = np.empty_like(rows)
    model.solver(state.v_in).hamiltonian(block, model.basis.team).apply(rows, images)
    return np.linalg.norm(images - (rows.conj() * images).sum(axis=1)[:, None] * rows, axis=1)


@pytest.mark.parametrize("crystal", [bulk("Si"), bulk("AlP", "zincblende", 5.4)], ids=["inversion", "polar"])
def test_orbitals_of_a_reduced_mesh_give_eigenvectors_on_the_whole_of_it(crystal: Atoms) -> None:
    """As when a step loses the symmetry. The second cell is also turned, which Miller indices do not see."""
    keywords = {"ecut": 80, "kpts": gamma_centred(3, 3, 3), "smearing": None, "convergence": {"energy": 1e-10}}
    reduced, whole = crystal.copy(), rotated(crystal, np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]))
    reduced.calc, whole.calc = calculator(**keywords), calculator(symmetry=False, **keywords)
    (model, state), basis = model_and_state(reduced), model_and_state(whole)[0].basis
    occupied = {block: rows[:4] for block, rows in state.bands.orbitals.items()}
    known = OrbitalSet(model.basis.spheres, occupied, model.symmetry.rotations, model.symmetry.translations)
    assert len(basis.blocks) > 3 * len(occupied)
    for block in basis.blocks:
        rows = known.on(basis.spheres[block.k], 0)
        assert_allclose(rows.conj() @ rows.T, np.eye(4), atol=1e-4)
        assert residuals(whole, block, rows).max() < 1e-3
    assert known.on(model_and_state(silicon())[0].basis.spheres[0], 0) is None


def test_extrapolated_orbitals_do_not_depend_on_how_earlier_ones_were_mixed() -> None:
    generator = np.random.default_rng(0)
    start, velocity = generator.normal(size=(2, 30, 4))

    def at(time: float) -> Real:
        return np.ascontiguousarray(np.linalg.qr(start + time * velocity)[0].T)

    def outside(rows: Real) -> float:
        return float(np.linalg.norm(rows - rows @ at(0).T @ at(0)))

    mixing, weights = np.linalg.qr(generator.normal(size=(4, 4)))[0], np.array([2.0, -1.0])
    assert outside(extrapolated([at(0.01), mixing @ at(0.02)], weights, Team())) < 0.05 * outside(at(0.01))
    without_top = extrapolated([at(0.01), at(0.02)[:3]], weights, Team())
    assert_allclose(without_top[3], at(0.01)[3])


def test_orbitals_that_follow_their_atoms_are_nearer_to_eigenvectors() -> None:
    moved = silicon(0.15)
    (before, state), (after, _) = model_and_state(silicon()), model_and_state(moved)
    block = before.basis.blocks[0]
    rows = state.bands.orbitals[block][:4]
    followed = following_atoms(rows, before.basis.spheres[block.k], before.structure, after.structure, Team())
    lengths = np.linalg.norm(followed, axis=1, keepdims=True)
    assert residuals(moved, block, followed / lengths).sum() < 0.7 * residuals(moved, block, rows).sum()


def test_levels_of_the_last_geometry_spare_the_empty_bands() -> None:
    (model, state), moved = model_and_state(hydrogen()), model_and_state(hydrogen(0.81))[0]
    warm, moments = WarmStart(), np.zeros(2)
    warm.remember(model, state.v_in, state.electrons, moments, converged=True)
    start = warm.start(moved, moments, state.bands.count)
    informed, blind = (
        moved.evaluate(start.potential, guess, 1e-5) for guess in (start.orbitals, replace(start.orbitals, levels=None))
    )
    assert informed.applications < 0.7 * blind.applications
    assert informed.bands.residuals[0, 0, 0] < 1e-5
    assert informed.energy == pytest.approx(blind.energy, abs=1e-5)


def test_only_filled_bands_are_extrapolated() -> None:
    """In the triplet of H2 one spin has two of them, and the other none."""
    warm, moments = WarmStart(), np.ones(2)
    for distance in 1.50, 1.52:
        model, state = model_and_state(hydrogen(distance, (1, 1), fixmagmom=True))
        warm.remember(model, state.v_in, state.electrons, moments, converged=True)
    target = model_and_state(hydrogen(1.53, (1, 1), fixmagmom=True))[0]
    guess = warm.start(target, moments, state.bands.count).orbitals.orbitals
    up, down = (
        np.linalg.norm(abs(guess[block]) - abs(state.bands.orbitals[block]), axis=1) for block in target.basis.blocks
    )
    assert max(*up[2:], *down) < 0.01 * up[:2].min()
