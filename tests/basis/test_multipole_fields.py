import numpy as np

from ase_adaptive.basis import multipole_fields
from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.numerics.harmonics import solid_harmonics
from tests.builders import SKEWED, grid_for, pseudos, random_array
from tests.numerics.test_radial import gaussian_transform

WIDTHS = {0: 0.8, 1: 0.9, 2: 0.85, 3: 0.8, 6: 0.8}


def test_a_multipole_field_is_the_plain_sum_in_real_space(team, monkeypatch):
    monkeypatch.setattr(multipole_fields, "ENTRIES_AT_ONCE", 30_000)
    generator, grid, atoms = np.random.default_rng(0), grid_for(SKEWED, 12.0), np.array([0, 2])
    structure = Structure(SKEWED, generator.random((3, 3)), pseudos("Si", "H", "Si"))
    radials = [gaussian_transform(l, width) for l, width in WIDTHS.items()]
    field = multipole_fields.MultipoleField(Sites(grid, structure), atoms, radials, team)
    coefficients = random_array(generator, (2, 2, sum(2 * l + 1 for l in WIDTHS)))
    found, images = field.field(coefficients), np.indices((5, 5, 5)).reshape(3, -1).T - 2
    values = np.array([grid.to_real(row) for row in found])
    for point in generator.integers(grid.shape, size=(10, 3)):
        expected = np.zeros(2)
        for number, atom in enumerate(atoms):
            vectors = (point / grid.shape - structure.positions[atom] + images) @ SKEWED
            r2 = (vectors**2).sum(axis=1)
            functions = [solid_harmonics(l, vectors) @ np.exp(-r2 / (2 * width**2)) for l, width in WIDTHS.items()]
            expected += coefficients[:, number] @ np.concatenate(functions)
        np.testing.assert_allclose(values[:, *point], expected, atol=1e-7)

    potentials = np.array([grid.to_fourier(generator.random(grid.shape)) for _ in found])
    integral = np.vdot([grid.to_real(row) for row in potentials], values) * grid.volume / np.prod(grid.shape)
    np.testing.assert_allclose(np.vdot(field.integrals(potentials), coefficients), integral, rtol=1e-11)
