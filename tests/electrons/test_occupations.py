import numpy as np
import pytest

from ase_adaptive.electrons.occupations import Filling, fermi_level
from ase_adaptive.electrons.smearing import FermiDirac, MarzariVanderbilt, MethfesselPaxton, Smearing
from ase_adaptive.numerics.arrays import Real

pytestmark = pytest.mark.filterwarnings("error")
WEIGHTS = np.array([0.125, 0.375, 0.5])


def smearings(width: float) -> list[Smearing]:
    orders = [MethfesselPaxton(width, order) for order in (1, 3, 10)]
    return [Smearing(width), FermiDirac(width), MarzariVanderbilt(width), *orders]


def metal(spins: int) -> Real:
    return np.sort(np.random.default_rng(spins).uniform(-0.3, 0.5, (spins, 3, 14)))


def electrons(fractions: Real) -> Real:
    return WEIGHTS @ fractions.sum(axis=2).T * 2 / len(fractions)


@pytest.mark.parametrize("smearing", smearings(1.0), ids=repr)
def test_entropy_makes_the_occupation_stationary(smearing: Smearing) -> None:
    """dS/dx = x df/dx, with f going from 1 to 0 and S vanishing at both ends."""
    x, h = np.linspace(-6, 6, 101), 1e-5
    slopes = [(f(x + h) - f(x - h)) / (2 * h) for f in (smearing.entropy, smearing.occupation)]
    np.testing.assert_allclose(slopes[0], x * slopes[1], atol=1e-8)
    plain = smearing.monotonic.occupation
    np.testing.assert_allclose(smearing.peak(x), (plain(x - h) - plain(x + h)) / (2 * h), atol=1e-9)
    far = np.array([-1e9, 1e9])
    np.testing.assert_allclose([smearing.occupation(far), smearing.entropy(far)], [[1, 0], [0, 0]], atol=1e-100)


@pytest.mark.parametrize("smearing", smearings(0.02) + smearings(0.2), ids=repr)
@pytest.mark.parametrize(("spins", "moment"), [(1, None), (2, None), (2, 1.4), (2, 0.0)])
def test_charge_is_exact_and_the_free_energy_variational(smearing: Smearing, spins: int, moment: float | None) -> None:
    filling, energies = Filling(7.3, smearing, moment), metal(spins)
    fractions = filling.occupy(energies, WEIGHTS).fractions
    assert electrons(fractions).sum() == pytest.approx(7.3, abs=1e-11)
    if moment is not None:
        assert electrons(fractions) @ [1, -1] == pytest.approx(moment, abs=1e-11)

    def free_energy(levels: Real) -> float:
        occupations = filling.occupy(levels, WEIGHTS)
        return electrons(occupations.fractions * levels).sum() + occupations.minus_ts

    change = np.random.default_rng(0).standard_normal(energies.shape)
    slope = (free_energy(energies + 1e-6 * change) - free_energy(energies - 1e-6 * change)) / 2e-6
    assert slope == pytest.approx(electrons(fractions * change).sum(), abs=1e-6)


@pytest.mark.parametrize("smearing", [MarzariVanderbilt(0.02), MethfesselPaxton(0.02, 1), MethfesselPaxton(0.02, 3)])
def test_of_several_roots_the_nearest_to_the_gaussian_one_is_taken(smearing: Smearing) -> None:
    """Cold smearing overfills the valence band, so its roots are near a band edge; the others oscillate in the gap."""
    trials, found, most_roots = np.linspace(-0.06, 0.2, 5201), [], 0
    for gap in np.linspace(0.09, 0.1, 21):
        energies = np.array([[[-0.2, 0.0, gap, gap + 0.002, 0.4]]])
        excess = smearing.occupation((energies.ravel() - trials[:, None]) / smearing.width).sum(axis=1) - 2
        roots = trials[:-1][excess[1:] * excess[:-1] < 0]
        gaussian = fermi_level(Smearing(smearing.width), energies, np.ones(1), 2)
        found.append(fermi_level(smearing, energies, np.ones(1), 2))
        assert found[-1] == pytest.approx(roots[abs(roots - gaussian).argmin()], abs=1e-4)
        most_roots = max(most_roots, len(roots))
    assert abs(np.diff(found)).max() < 1e-3
    assert most_roots > 1 or isinstance(smearing, MarzariVanderbilt)


@pytest.mark.parametrize("smearing", [None, *smearings(1e-6)], ids=repr)
def test_wide_gap_puts_the_level_in_its_middle(smearing: Smearing | None) -> None:
    energies = np.array([[[-9, -0.1, 0.5], [-8, -0.2, 0.3], [-7, -0.3, 0.4]]])
    occupations = Filling(4, smearing).occupy(energies, WEIGHTS)
    assert occupations.fermi_levels == pytest.approx([0.1])
    np.testing.assert_allclose(occupations.fractions, [[[1, 1, 0]] * 3], atol=1e-100)
    assert occupations.minus_ts == pytest.approx(0, abs=1e-100)


@pytest.mark.parametrize("smearing", [None, Smearing(0.05)])
def test_empty_and_full_spin_channels(smearing: Smearing | None) -> None:
    energies = metal(2)
    occupations = Filling(2, smearing, moment=2.0, bands=2).occupy(energies, WEIGHTS)
    assert np.array_equal(occupations.fractions.sum(axis=2), [[2, 2, 2], [0, 0, 0]])
    assert occupations.fermi_levels[0] > energies[0, :, 1].max()
    assert occupations.fermi_levels[1] < energies[1].min()


def test_whole_occupations_choose_the_moment() -> None:
    energies = np.array([[[-0.9, -0.5, -0.4, 0.3]] * 3, [[-0.8, -0.1, 0.1, 0.4]] * 3])
    assert electrons(Filling(4, None).occupy(energies, WEIGHTS).fractions) == pytest.approx([3, 1])
