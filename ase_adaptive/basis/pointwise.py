"""A function of the values and gradients of fields at each point, and its way back to reciprocal space.

Only the transforms along x see a whole field. The rest happens a few planes at a time, in the processor's cache.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.basis.kernels.base import Filter
from ase_adaptive.crystal.structure import reciprocal_cell
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.runtime.threads import Team, even_slices

Result = TypeVar("Result")

# A functional's many temporaries stay in the cache for about so many points.
POINTS_AT_ONCE = 12_000


def pointwise(
    grid: Grid, fields: Complex, with_gradient: bool, function: Callable[[Real], Result], team: Team
) -> tuple[Complex, list[Result]]:
    """Call the function on arrays of shape (field, component, point): the value, then if asked the gradient.

    It overwrites them with a and b. Returns the fields a − ∇·b, and the function's results in a fixed order.
    Fields of shape (field, 2, wave) are pairs. The value of the second is a last component, and comes back likewise.
    The points come in any order, and among them may be some that are not on the grid and hold zeros.
    """
    method = _by_kernel if grid.kernel() else _by_numpy
    total, results = method(grid, fields.reshape(len(fields), -1, len(grid)), with_gradient, function, team)
    return total.reshape(fields.shape), results


def _by_kernel(
    grid: Grid, fields: Complex, with_gradient: bool, function: Callable[[Real], Result], team: Team
) -> tuple[Complex, list[Result]]:
    """Each rank takes some of the sticks, and then some of the slabs."""
    kernel, scratch, ranks = grid.kernel(), team.scratch, team.ranks
    assert kernel is not None
    directions = [None, *(Filter(g, imaginary=True) for g in grid.g_vectors)] if with_gradient else [None]
    sources = [0] * len(directions) + [1] * (fields.shape[1] - 1)
    directions += [None] * (fields.shape[1] - 1)
    shape, total = (len(fields), len(directions)), np.zeros(fields.shape, complex)
    bundles, thicknesses = (even_slices(count, ranks.size) for count in (kernel.bundles, kernel.slabs_shape[0]))
    own, step = thicknesses[ranks.rank], max(round(POINTS_AT_ONCE / math.prod(kernel.values_shape)), 1)

    def along_z(transform: Callable[..., None], waves: Complex) -> None:
        def of_some(part: slice) -> None:
            some = slice(first + part.start, first + part.stop)
            for field, direction in np.ndindex(shape):
                transform(
                    waves[field, sources[direction]], directions[direction], slabs[field, direction], scratch, some
                )

        first = bundles[ranks.rank].start
        team.split(of_some, bundles[ranks.rank].stop - first)

    def in_planes(start: int) -> Result:
        run = slabs[:, :, start : min(start + step, own.stop)]
        values = scratch.array("field values", (*run.shape[:3], *kernel.values_shape), float)
        for index in np.ndindex(shape):
            kernel.to_values(run[index], values[index], scratch)
        result = function(values.reshape(*shape, -1))
        for index in np.ndindex(shape):
            kernel.from_values(run[index], values[index], scratch)
        return result

    with scratch.lend((*shape, *kernel.slabs_shape), float) as slabs:
        of_own_sticks = [slabs[..., some, kernel.columns(bundles[ranks.rank])] for some in thicknesses]
        of_own_slabs = [slabs[..., own, kernel.columns(some)] for some in bundles]
        along_z(kernel.to_slabs, fields)
        ranks.exchange_blocks(of_own_sticks, of_own_slabs)
        results = team.map(in_planes, range(own.start, own.stop, step))
        ranks.exchange_blocks(of_own_slabs, of_own_sticks)
        along_z(kernel.add_from_slabs, total)
    return ranks.sum(total), [result for of_rank in ranks.gather(results) for result in of_rank]


def _by_numpy(
    grid: Grid, fields: Complex, with_gradient: bool, function: Callable[[Real], Result], team: Team
) -> tuple[Complex, list[Result]]:
    """A derivative joins at its own axis, so a value and its gradient take nine passes, not twelve."""
    (nx, ny, nz), cell, count = grid.shape, reciprocal_cell(grid.cell), len(fields)
    ix, iy = (1j * np.fft.fftfreq(n, 1 / n) for n in (nx, ny))
    ix, iy, iz = ix[:, None, None], iy[:, None], 1j * np.arange(nz // 2 + 1)
    # The boxes hold the value, its derivative along x, and the second of a pair.
    own_boxes, own_lines, seconds = 1 + with_gradient, 1 + 3 * with_gradient, fields.shape[1] - 1

    def is_derivative(index: tuple[int, ...]) -> bool:
        return with_gradient and index[1] == 1

    def along_x(index: tuple[int, ...]) -> None:
        box = grid.scatter(fields[index[0], index[1] // own_boxes], boxes[index])
        np.fft.ifft(np.multiply(box, ix, out=box) if is_derivative(index) else box, axis=0, norm="forward", out=box)

    def in_planes(planes: slice) -> Result:
        some = boxes[:, :, planes]
        shape = count, own_lines + seconds, some.shape[2], ny
        lines = team.scratch.array("field lines", (*shape, nz // 2 + 1), complex)
        values = team.scratch.array("field values", (*shape, nz), float)
        np.fft.ifft(some[:, :own_boxes], axis=3, norm="forward", out=lines[:, :own_boxes])
        if seconds:
            np.fft.ifft(some[:, -1], axis=2, norm="forward", out=lines[:, -1])
        if with_gradient:
            np.fft.ifft(np.multiply(some[:, 0], iy, out=lines[:, 3]), axis=2, norm="forward", out=lines[:, 2])
            np.multiply(lines[:, 0], iz, out=lines[:, 3])
        points = np.fft.irfft(lines, nz, norm="forward", out=values).reshape(*shape[:2], -1)
        if with_gradient:
            points[:, 1:4] = cell.T @ points[:, 1:4]
        result = function(points)
        if with_gradient:
            points[:, 1:4] = cell @ points[:, 1:4]
        np.fft.rfft(values, out=lines)
        if with_gradient:
            lines[:, 0] -= np.multiply(lines[:, 3], iz, out=lines[:, 3])
        np.fft.fft(lines[:, :own_boxes], axis=3, out=some[:, :own_boxes])
        if seconds:
            np.fft.fft(lines[:, -1], axis=2, out=some[:, -1])
        if with_gradient:
            some[:, 0] -= np.multiply(np.fft.fft(lines[:, 2], axis=2, out=lines[:, 3]), iy, out=lines[:, 3])
        return result

    def back_along_x(index: tuple[int, ...]) -> Complex:
        box = np.fft.fft(boxes[index], axis=0, out=boxes[index])
        return grid.gather(np.multiply(box, -ix, out=box) if is_derivative(index) else box, grid.shape)

    with team.scratch.lend((count, own_boxes + seconds, nx, ny, nz // 2 + 1), complex) as boxes:
        indices, step = list(np.ndindex(boxes.shape[:2])), max(round(POINTS_AT_ONCE / (ny * nz)), 1)
        team.map(along_x, indices)
        slabs = [slice(start, start + step) for start in range(0, nx, step)]
        results, own = team.map_across(in_planes, slabs), team.own(slabs)
        for planes in (planes for planes in slabs if planes not in own):
            boxes[:, :, planes] = 0  # the way back is linear, so the sum over the ranks brings them in
        parts = team.map(back_along_x, indices)
    total = np.zeros(fields.shape, complex)
    for (field, box), part in zip(indices, parts, strict=True):
        total[field, box // own_boxes] += part
    return team.ranks.sum(total), results
