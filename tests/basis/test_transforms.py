"""Every method, form of sphere and precision against plain numpy FFTs."""

from dataclasses import replace

import numpy as np
import pytest

from ase_adaptive.basis.grid import Grid, Shape, smallest_shape
from ase_adaptive.basis.kernels import matrix
from ase_adaptive.basis.sphere import Form, Sphere
from ase_adaptive.basis.transforms import METHODS, LocalPotential, Method, Transforms, sum_squares
from ase_adaptive.numerics.arrays import Array, Complex, Real
from ase_adaptive.numerics.pauli import PAULI, magnetic_field, magnetisation
from ase_adaptive.runtime.threads import Team
from tests.builders import SKEWED, grid_for, needs_compiler, random_array

ECUT = 4.0
EVERY_METHOD = [pytest.param(method, marks=[needs_compiler] * (method == "compiled")) for method in METHODS]
KPOINTS = {
    Form.COMPLEX: [[0.21, -0.43, 0.37], [0.5, 0.1, 0]],
    Form.INVERSION: [[0.21, -0.43, 0.37], [0.5, 0, 0.5], [0, 0, 0]],
    Form.TIME_REVERSAL: [[0, 0, 0], [0.5, 0, 0], [0, -0.5, 0.5], [0.5, 0.5, 0.5]],
}
# The stretch of each cell vector, and a shape on which products alias.
GRIDS = {
    "x longest": ([1.7, 1, 0.7], None),
    "y longest": ([0.8, 1.6, 1], None),
    "z longest": ([1, 0.6, 1.5], None),
    "aliasing": ([1, 1, 1], (8, 7, 9)),
}


class Case:
    def __init__(self, method: Method, form: Form, layout: str, centre: Real | None = None) -> None:
        stretch, aliasing = GRIDS[layout]
        cell = SKEWED * np.array(stretch)[:, None]
        shape = aliasing or smallest_shape(cell, 2 * np.sqrt(2 * ECUT))
        self.grid = grid_for(cell, ECUT, shape)
        if form is Form.INVERSION and centre is None:
            centre = np.array([1, 4, -3]) / shape / 2
        self.centre = centre
        self.spheres = [Sphere.around(np.array(k, float), cell, ECUT, centre) for k in KPOINTS[form]]
        assert {sphere.form for sphere in self.spheres} == {form}
        self.transforms = Transforms(self.spheres, shape, method, exact_shape=aliasing is not None)
        self.generator = np.random.default_rng(0)

    def even_part(self, field: Complex) -> Complex:
        if self.centre is None:
            return field
        phase = np.exp(2j * np.pi * self.grid.miller @ self.centre)
        return (field * phase).real / phase

    def check_apply(self, single: bool, count: int, team: Team) -> None:
        field = random_array(self.generator, (len(self.grid),), complex)
        field[0] = 0.7
        field = self.even_part(field)
        potential = LocalPotential(self.transforms, self.grid, field)
        for sphere in self.spheres:
            rows = random_array(self.generator, (count, len(sphere)), sphere.dtype(single))
            before, out = rows.copy(), np.full_like(rows, np.nan)
            team.split(lambda s, k=sphere, r=rows, o=out: potential.apply(k, r[s], o[s], team.scratch), count)
            products = plain_values(sphere, rows, self.grid.shape) * plain_field(self.grid, field)
            waves = np.fft.fftn(products, axes=(1, 2, 3), norm="forward")[:, *sphere.miller.T]
            assert_close(out, sphere.from_plane_waves(waves), single)
            assert np.array_equal(rows, before)

    def check_sum_squares(self, single: bool, count: int, team: Team) -> None:
        weights = np.resize([1.0, 0.0, -0.2, 0.6, 0.3], count)
        sets = [(s, random_array(self.generator, (count, len(s)), s.dtype(single)), weights) for s in self.spheres]
        values = sum(np.tensordot(w, abs(plain_values(s, rows, self.grid.shape)) ** 2, 1) for s, rows, w in sets)
        expected = np.fft.fftn(values, norm="forward")[*self.grid.miller.T] * self.grid.scale / self.grid.volume
        assert_close(self.even_part(sum_squares(self.transforms, self.grid, sets, team)), expected, single)


def plain_values(sphere: Sphere, rows: Array, shape: Shape) -> Complex:
    box = np.zeros((len(rows), *shape), complex)
    box[:, *sphere.miller.T] = sphere.to_plane_waves(rows.astype(complex))
    return np.fft.ifftn(box, axes=(1, 2, 3), norm="forward")


def plain_field(grid: Grid, field: Complex) -> Real:
    box = np.zeros(grid.shape, complex)
    box[*grid.miller.T], box[*-grid.miller.T] = field / grid.scale, field.conj() / grid.scale
    return np.fft.ifftn(box, norm="forward").real


def assert_close(found: Array, expected: Array, single: bool) -> None:
    assert abs(found - expected).max() < (3e-6 if single else 1e-13) * abs(expected).max()


@pytest.mark.parametrize("layout", GRIDS)
@pytest.mark.parametrize("form", Form)
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_kernels_match_numpy(method: Method, form: Form, layout: str, team: Team) -> None:
    case = Case(method, form, layout)
    for single, count in (False, 5), (True, 7), (False, 1), (True, 2):
        case.check_apply(single, count, team)
        case.check_sum_squares(single, count, team)


@pytest.mark.parametrize("rows", [1, 4], ids=["no field", "magnetic"])
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_spinors_feel_v_plus_b_sigma_and_give_n_and_m(method: Method, rows: int, team: Team) -> None:
    case = Case(method, Form.COMPLEX, "y longest")
    grid, sphere, weights = case.grid, replace(case.spheres[0], components=2), np.array([1.0, -0.2, 0.6])
    transforms, matrices = Transforms([sphere], grid.shape, method, rows=rows), np.array([np.eye(2), *PAULI])[:rows]
    fields = random_array(case.generator, (rows, len(grid)), complex)
    fields[:, 0] = fields[:, 0].real
    v_and_b = [plain_field(grid, field) for field in (fields.mean(axis=0), *magnetic_field(fields))]
    for single in False, True:
        spinors = random_array(case.generator, (3, sphere.width), sphere.dtype(single))
        values = plain_values(sphere, sphere.split(spinors), grid.shape).reshape(3, 2, *grid.shape)
        out = np.empty_like(spinors)
        LocalPotential(transforms, grid, fields).apply(sphere, spinors, out, team.scratch)
        products = np.einsum("m...,mab,nb...->na...", v_and_b, matrices, values)
        waves = np.fft.fftn(products, axes=(2, 3, 4), norm="forward")[:, :, *sphere.miller.T]
        assert_close(out, waves.reshape(out.shape), single)

        density = sum_squares(transforms, grid, [(sphere, spinors, weights)], team).reshape(rows, -1)
        n_and_m = np.einsum("n,na...,mab,nb...->m...", weights, values.conj(), matrices, values)
        expected = np.fft.fftn(n_and_m, axes=(1, 2, 3), norm="forward")[:, *grid.miller.T] * grid.scale / grid.volume
        assert_close(np.array([density.sum(axis=0), *magnetisation(density)]), expected, single)


@pytest.mark.parametrize("form", Form)
@pytest.mark.parametrize("method", ["matrix", "hybrid"])
def test_several_batches_and_pieces(method: Method, form: Form, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(matrix, "BATCH_BYTES", 70_000)
    monkeypatch.setattr(matrix, "PIECE_BYTES", 20_000)
    case = Case(method, form, "x longest")
    case.check_apply(False, 23, Team())
    case.check_sum_squares(False, 23, Team())


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_centre_of_inversion_that_does_not_map_the_products_grid_onto_itself(method: Method) -> None:
    case = Case(method, Form.INVERSION, "y longest", np.full(3, 1 / 8))
    case.check_apply(False, 3, Team())
    case.check_sum_squares(False, 3, Team())


def test_no_orbitals_give_no_density() -> None:
    case = Case("matrix", Form.COMPLEX, "aliasing")
    assert np.array_equal(sum_squares(case.transforms, case.grid, [], Team()), np.zeros(len(case.grid)))
