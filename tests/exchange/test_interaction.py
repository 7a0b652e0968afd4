import math

import numpy as np
import pytest

from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.exchange.interaction import Interaction
from ase_adaptive.numerics.lattice import shortest_basis

ZERO = np.zeros((1, 3), int)
SKEWED = np.array([[7.3, 0.4, -0.3], [1.2, 7.9, 0.5], [-0.8, 1.0, 8.6]])


def interaction(cell, singularity, mesh=(1, 1, 1), omega=0.0):
    return Interaction(cell, Exchange(0.25, omega, mesh, 1.0, singularity))


@pytest.mark.parametrize(
    "singularity, expected",
    # ∫ 1/r over a unit cube; the Madelung constant of the cubic lattice; and 8/7 of that less 1/7 of twice that.
    [("wigner-seitz", 2.3800774), ("gygi-baldereschi", 2.8372975), ("extrapolated", 6 / 7 * 2.8372975)],
)
def test_the_term_at_zero_in_a_cube(singularity, expected):
    value = interaction(3 * np.eye(3), singularity, (2, 2, 2)).at(np.zeros(3), ZERO)[0] * 6 / 8
    assert value == pytest.approx(expected, rel=1.5e-3 if singularity == "wigner-seitz" else 1e-6)


def test_the_screened_term_at_zero_cancels_the_images_of_a_point_charge():
    distances = np.linalg.norm((np.indices((13, 13, 13)).reshape(3, -1).T - 6) @ SKEWED, axis=1)
    images = sum(math.erfc(0.11 * r) / r for r in distances if r)
    expected = np.pi / 0.11**2 / np.linalg.det(SKEWED) - images
    assert interaction(SKEWED, "gygi-baldereschi", omega=0.11).at(np.zeros(3), ZERO) == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.parametrize("omega", [0.0, 0.11])
@pytest.mark.parametrize("offset", [0.0, 0.13])
def test_truncation_gives_the_energy_of_an_isolated_gaussian_on_and_off_the_mesh(omega, offset):
    truncated, width, energy = interaction(SKEWED, "wigner-seitz", (2, 2, 2), omega), 0.7, 0.0
    for q in np.indices((2, 2, 2)).reshape(3, -1).T / 2 + offset * np.array([1, 0.5, -2]):
        sphere = Sphere.around(q, SKEWED, 20.0)
        energy += truncated.at(sphere.k, sphere.miller) @ np.exp(-sphere.q2 * width**2) / 8
    assert energy == pytest.approx(
        (1 / width - (width**2 + 1 / (4 * omega**2 or 1e-99)) ** -0.5) / np.sqrt(np.pi), abs=1e-6
    )


@pytest.mark.parametrize("singularity", ["extrapolated", "gygi-baldereschi", "wigner-seitz"])
def test_it_is_continuous_at_the_mesh_and_the_same_in_any_cell_of_the_lattice(singularity):
    q, change = np.array([0.5, 0.0, 0.0]), np.array([[1, 0, 0], [4, 1, 0], [-2, 3, 1]])
    miller, plain = Sphere.around(q, SKEWED, 2.0).miller, interaction(SKEWED, singularity, (2, 2, 2))
    values = plain.at(q, miller)
    assert plain.at(q + 1e-6, miller) == pytest.approx(values, abs=1e-5)
    sheared = interaction(change @ SKEWED, singularity, (2, 2, 2))
    assert sheared.at(change @ q, miller @ change.T) == pytest.approx(values, abs=1e-9)


def test_the_shortest_basis_of_a_sheared_lattice():
    lattice = np.array([[1, 0, 0], [7, 1, 0], [-12, 30, 1]]) @ SKEWED
    lengths = [np.sort(np.linalg.norm(rows, axis=1)) for rows in (shortest_basis(lattice) @ lattice, SKEWED)]
    assert lengths[0] == pytest.approx(lengths[1])
