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
from ase_adaptive.runtime.threads import Team

Result = TypeVar("Result")

# A functional's many temporaries stay in the cache for about so many points.
POINTS_AT_ONCE = 12_000


def pointwise(
    grid: Grid, fields: Complex, with_gradient: bool, function: Callable[[Real], Result], team: Team
) -> tuple[Complex, list[Result]]:
    """Call the function on arrays of shape (field, component, point): the value, then if asked the gradient.

    It overwrites them with a and b. Returns the fields a − ∇·b, and the function's results in a fixed order.
    The points come in any order, and among them may be some that are not on the grid and hold zeros.
    """
    return (_by_kernel if grid.kernel() else _by_numpy)(grid, fields, with_gradient, function, team)


def _by_kernel(
    grid: Grid, fields: Complex, with_gradient: bool, function: Callable[[Real], Result], team: Team
) -> tuple[Complex, list[Result]]:
    kernel, scratch = grid.kernel(), team.scratch
    assert kernel is not None
    directions = [None, *(Filter(g, imaginary=True) for g in grid.g_vectors)] if with_gradient else [None]
    shape, slab_count = (len(fields), len(directions)), kernel.slabs_shape[0]
    indices, step = list(np.ndindex(shape)), max(round(POINTS_AT_ONCE / math.prod(kernel.values_shape)), 1)

    def in_planes(run: slice) -> Result:
        values = scratch.array("field values", (*shape, run.stop - run.start, *kernel.values_shape), float)
        for index in indices:
            kernel.to_values(slabs[index][run], values[index], scratch)
        result = function(values.reshape(*shape, -1))
        for index in indices:
            kernel.from_values(slabs[index][run], values[index], scratch)
        return result

    def back(some: slice) -> Complex:
        total = np.zeros(fields.shape, complex)
        for field, direction in indices[some]:
            kernel.add_from_slabs(total[field], directions[direction], slabs[field, direction], scratch)
        return total

    with scratch.lend((*shape, *kernel.slabs_shape), float) as slabs:
        team.map(lambda index: kernel.to_slabs(fields[index[0]], directions[index[1]], slabs[index], scratch), indices)
        runs = [slice(start, min(start + step, slab_count)) for start in range(0, slab_count, step)]
        results, own = team.map_across(in_planes, runs), team.own(runs)
        for run in (run for run in runs if run not in own):
            slabs[:, :, run] = 0  # the way back is linear, so the sum over the ranks brings them in
        first, *others = team.split(back, len(indices))
    return team.ranks.sum(sum(others, first)), results


def _by_numpy(
    grid: Grid, fields: Complex, with_gradient: bool, function: Callable[[Real], Result], team: Team
) -> tuple[Complex, list[Result]]:
    """A derivative joins at its own axis, so a value and its gradient take nine passes, not twelve."""
    (nx, ny, nz), cell, count = grid.shape, reciprocal_cell(grid.cell), len(fields)
    ix, iy = (1j * np.fft.fftfreq(n, 1 / n) for n in (nx, ny))
    ix, iy, iz = ix[:, None, None], iy[:, None], 1j * np.arange(nz // 2 + 1)

    def along_x(index: tuple[int, ...]) -> None:
        box = grid.scatter(fields[index[0]], boxes[index])
        np.fft.ifft(np.multiply(box, ix, out=box) if index[1] else box, axis=0, norm="forward", out=box)

    def in_planes(planes: slice) -> Result:
        some = boxes[:, :, planes]
        shape = count, 4 if with_gradient else 1, some.shape[2], ny
        lines = team.scratch.array("field lines", (*shape, nz // 2 + 1), complex)
        values = team.scratch.array("field values", (*shape, nz), float)
        np.fft.ifft(some, axis=3, norm="forward", out=lines[:, :2])
        if with_gradient:
            np.fft.ifft(np.multiply(some[:, 0], iy, out=lines[:, 3]), axis=2, norm="forward", out=lines[:, 2])
            np.multiply(lines[:, 0], iz, out=lines[:, 3])
        points = np.fft.irfft(lines, nz, norm="forward", out=values).reshape(*shape[:2], -1)
        if with_gradient:
            points[:, 1:] = cell.T @ points[:, 1:]
        result = function(points)
        if with_gradient:
            points[:, 1:] = cell @ points[:, 1:]
        np.fft.rfft(values, out=lines)
        if with_gradient:
            lines[:, 0] -= np.multiply(lines[:, 3], iz, out=lines[:, 3])
        np.fft.fft(lines[:, :2], axis=3, out=some)
        if with_gradient:
            some[:, 0] -= np.multiply(np.fft.fft(lines[:, 2], axis=2, out=lines[:, 3]), iy, out=lines[:, 3])
        return result

    def back_along_x(index: tuple[int, ...]) -> Complex:
        box = np.fft.fft(boxes[index], axis=0, out=boxes[index])
        return grid.gather(np.multiply(box, -ix, out=box) if index[1] else box, grid.shape)

    with team.scratch.lend((count, 1 + with_gradient, nx, ny, nz // 2 + 1), complex) as boxes:
        indices, step = list(np.ndindex(boxes.shape[:2])), max(round(POINTS_AT_ONCE / (ny * nz)), 1)
        team.map(along_x, indices)
        slabs = [slice(start, start + step) for start in range(0, nx, step)]
        results, own = team.map_across(in_planes, slabs), team.own(slabs)
        for planes in (planes for planes in slabs if planes not in own):
            boxes[:, :, planes] = 0  # the way back is linear, so the sum over the ranks brings them in
        parts = team.map(back_along_x, indices)
    total = np.array([a + b for a, b in zip(parts[::2], parts[1::2], strict=True)] if with_gradient else parts)
    return team.ranks.sum(total), results
