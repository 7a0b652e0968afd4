"""Steps across level crossings, on separate orbitals whose energy is known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

from ase_adaptive.electrons.smearing import FermiDirac, MethfesselPaxton
from ase_adaptive.scf.algorithms import levels as levels_module
from ase_adaptive.scf.algorithms.corrected import CorrectedResponse
from ase_adaptive.scf.algorithms.levels import FrontierLevels
from ase_adaptive.scf.algorithms.newton import lanczos
from ase_adaptive.scf.algorithms.protocol import residual
from ase_adaptive.scf.algorithms.secants import Secants
from ase_adaptive.scf.response.frontier import fermi_step
from tests.scf.algorithms.toy import NO_LEVELS, Dense, ToyState

# Each orbital has a level, a repulsion, and a small linear response.
ENERGIES, KERNEL, LINEAR = np.array([-0.3, -0.05, 0.0, 0.3]), np.diag([0.5, 0.8, 0.6, 0.4]), 0.1 * np.eye(4)
NEUTRAL, ALL = np.array([1, 0.4, 0.6, 0]), np.arange(4)


def solved_at(v, width):
    """The state, and its exact response."""
    fermi = brentq(lambda mu: expit((mu - ENERGIES - v) / width).sum() - 2, -5, 5, xtol=1e-15)
    heights = ENERGIES + v - fermi
    density = expit(-heights / width) - LINEAR @ v
    levels = FrontierLevels(heights, np.ones(4), np.zeros(4, int), fermi_step(FermiDirac(width)), np.copy, np.copy)
    return ToyState(v, KERNEL @ (density - NEUTRAL), density, 0.0, 0.0), Dense(LINEAR, KERNEL, levels)


def step_from(state, response, radius=np.inf):
    return lanczos(CorrectedResponse(response, Secants(), residual(state), ALL)).step(radius)


@pytest.mark.parametrize("width", [1e-2, 1e-3])
def test_one_step_pins_two_levels_at_the_fermi_energy_where_a_linear_one_swaps_them(width, monkeypatch):
    monkeypatch.setattr(levels_module, "UNCERTAINTY", 0.0)
    state, response = solved_at(np.zeros(4), width)
    crossing, linear = (
        solved_at(step_from(state, model).change, width)[0] for model in (response, replace(response, levels=NO_LEVELS))
    )
    assert np.linalg.norm(residual(crossing)) < 0.05 * np.linalg.norm(residual(state))
    assert np.linalg.norm(residual(linear)) > 0.5 * np.linalg.norm(residual(state))


def test_a_very_narrow_smearing_takes_a_few_steps():
    v = np.zeros(4)
    for _ in range(7):
        v = v + step_from(*solved_at(v, 1e-4)).change
    assert np.linalg.norm(residual(solved_at(v, 1e-4)[0])) < 1e-6


def test_the_trust_radius_holds_across_a_crossing():
    state, response = solved_at(np.zeros(4), 1e-3)
    radius = step_from(state, response).length / 3
    step = step_from(state, response, radius)
    assert 0.3 * radius < step.length < 1.15 * radius
    assert step.predicted < 0


def test_a_secant_across_a_crossing_leaves_the_linear_part_as_it_is():
    (before, response), (after, _) = solved_at(np.zeros(4), 1e-3), solved_at(np.array([0, 0.2, -0.1, 0]), 1e-3)
    s, secants = after.v_in - before.v_in, Secants()
    secants.learn(before, after, ALL, refilling=before.density - after.density - LINEAR @ s)
    corrected = CorrectedResponse(response, secants, residual(before), ALL).with_slopes(np.zeros(4))
    assert_allclose(corrected.screening(np.pad(s, (0, 3)))[:4], LINEAR @ s, atol=1e-6)


def test_the_step_of_a_smearing_that_overshoots_never_rises_and_has_its_slope_at_the_fermi_energy():
    step = fermi_step(MethfesselPaxton(0.01))
    assert (np.diff(step.occupations) <= 0).all()
    assert step.slope(np.zeros(1)) == pytest.approx(1.5 / np.sqrt(np.pi) / 0.01, rel=1e-3)


def test_a_short_step_stays_linear_if_secants_have_made_the_levels_softer():
    """The true screening is a tenth of the model's, and all of it has been measured."""
    _, response = solved_at(np.array([0, 0.04, 0, 0]), 1e-2)
    levels, secants = response.levels, Secants()
    truth = Dense(0.1 * (LINEAR + np.array([levels.pushed_out(unit, levels.tangents) for unit in np.eye(4)])), KERNEL)
    for unit in np.eye(4):
        secants.learn(truth.state(0 * unit), truth.state(unit), ALL)
    v = 2e-3 * np.array([1, 0.1, 0.12, -1])
    step = lanczos(CorrectedResponse(response, secants, residual(truth.state(v)), ALL)).step()
    assert truth.state(v + step.change).energy < 0.02 * truth.state(v).energy
