"""The compiled kernel for a local potential together with projectors on the grid, in single precision.

Here the lanes of a vector are a batch of complex orbitals, so that each value of a projector serves them all. A slab is
one point thick, and values on the grid have the shape (z, y, x, element).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ase_adaptive.basis.grid_projectors import Site
from ase_adaptive.basis.kernels import lines
from ase_adaptive.basis.kernels.base import Box
from ase_adaptive.basis.kernels.butterflies import Pair
from ase_adaptive.basis.kernels.lines import load, store
from ase_adaptive.basis.kernels.planes import Planes, PlaneTables
from ase_adaptive.basis.kernels.rows import Form, Rows, complex_at, form_of, packed_rows, set_complex
from ase_adaptive.jit.code import VECTOR_BYTES, Code
from ase_adaptive.jit.compiler import compiled
from ase_adaptive.jit.records import Packed, Record
from ase_adaptive.jit.values import Indices, Pointer, Reals, Value
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Scratch

SINGLE = np.dtype(np.float32)
ELEMENT = 2 * VECTOR_BYTES // SINGLE.itemsize
# Projectors at once. Their amplitudes fill the registers.
TILE = 6


class SphereTables(Record):
    planes: PlaneTables
    sticks: Value
    z_waves: Value
    z_points: Value
    read_z: Indices  # the wave at each stick and z
    write_z: Indices
    slabs: Indices
    z_to_points: Value  # the addresses of kernels
    z_to_waves: Value
    x_to_points: Value
    x_to_waves: Value
    phases: Reals  # from the values on the grid to those of the orbitals, by index along x, then y, then z


class SiteTables(Record):
    sites: Value
    first_point: Indices  # of each site
    first_tile: Indices
    first_value: Indices
    places: Indices  # for each point: its element on the grid, and its three phases
    values: Reals  # for each site, (tile, point, projector)
    strengths: Reals


class BatchKernel:
    """Takes sites in the order of the kernels' axes."""

    def __init__(self, shape: tuple[int, ...], sites: Sequence[Site]) -> None:
        points = np.concatenate([site.points for site in sites])
        self._indices = [np.arange(along.min(), along.max() + 1) for along in points.T]
        x, y, z = (points % shape).T
        starts = np.cumsum([0, *map(len, self._indices[:2])]) - points.min(axis=0)
        tiles = [np.pad(site.rows, ((0, -len(site.rows) % TILE), (0, 0))) for site in sites]
        self._tiles, self._most_points = sum(map(len, tiles)) // TILE, max(len(site.points) for site in sites)
        self._sites = SiteTables.packed(
            sites=len(sites),
            first_point=np.cumsum([0, *(len(site.points) for site in sites)]),
            first_tile=np.cumsum([0, *map(len, tiles)]) // TILE,
            first_value=np.cumsum([0, *(rows.size for rows in tiles)]),
            places=np.column_stack([(z * shape[1] + y) * shape[0] + x, points + starts]),
            values=np.concatenate([rows.reshape(-1, TILE, rows.shape[1]).mT.ravel() for rows in tiles], dtype=SINGLE),
            strengths=np.concatenate([np.pad(s.strengths, (0, -len(s.rows) % TILE)) for s in sites], dtype=SINGLE),
        )

    def locate(self, box: Box, miller: Integers, k: Real) -> tuple[Planes, Packed]:
        """The coefficients sit in one corner of the grid, which the phases undo."""
        corner = miller.min(axis=0)
        indices = miller - corner
        planes = Planes(indices, box.shape, box.width, SINGLE)
        waves = np.full((planes.sticks, planes.z.waves), -1)
        waves[planes.sticks_of(indices), indices[:, 2]] = np.arange(len(miller))
        turns = [m * q / n for m, q, n in zip(self._indices, k + corner, box.shape, strict=True)]
        return planes, SphereTables.packed(
            planes=planes.tables,
            sticks=planes.sticks,
            z_waves=planes.z.waves,
            z_points=planes.z.points,
            read_z=np.where(waves < 0, len(miller), waves) * ELEMENT,
            write_z=np.where(waves < 0, len(miller) + 1, waves) * ELEMENT,
            slabs=np.arange(planes.z.points) * planes.slab,
            z_to_points=planes.line_kernel(lines.to_points, planes.z),
            z_to_waves=planes.line_kernel(lines.to_waves, planes.z),
            x_to_points=planes.line_kernel(lines.write_values, planes.x),
            x_to_waves=planes.line_kernel(lines.read_values, planes.x),
            phases=np.exp(2j * np.pi * np.concatenate(turns)).astype(np.complex64),
        )

    def apply(
        self, box: Box, rows: Array, places: tuple[Planes, Packed], potential: Array, out: Array, scratch: Scratch
    ) -> None:
        """The potential has the shape (z, y, x)."""
        planes, tables = places
        waves = scratch.array("pair", (rows.shape[1] + 2, ELEMENT), SINGLE)
        waves[-2] = 0
        compiled(_batches, SINGLE, form=form_of(box))(
            tables,
            self._sites,
            potential,
            packed_rows(rows, out, rows.shape[1], box),
            waves,
            planes.with_zeros(scratch.array("slabs", (planes.z.points, planes.slab), SINGLE)),
            planes.work_plane(scratch),
            scratch.array("values", (potential.size, ELEMENT), SINGLE),
            scratch.array("bundle", (self._most_points, ELEMENT), SINGLE),
            scratch.array("amplitudes", (self._tiles, TILE, ELEMENT), SINGLE),
        )


def _batches(
    code: Code,
    sphere: SphereTables,
    sites: SiteTables,
    potential: Reals,
    rows: Rows,
    waves: Reals,
    slabs: Reals,
    plane: Reals,
    values: Reals,
    near: Reals,
    amplitudes: Reals,
    *,
    form: Form,
) -> None:
    planes, per_lane = sphere.planes, 1 if form == "complex" else 2
    in_plane = planes.x_points * planes.y_points

    def along_z(kernel: Value, waves_at: Pointer) -> None:
        for stick in code.range(0, sphere.sticks):
            code.call(kernel, waves, waves_at + stick * sphere.z_waves, slabs + stick * ELEMENT, sphere.slabs)

    for first in code.range(0, rows.count, per_lane * code.lanes):
        lanes = [(lane, first + per_lane * lane) for lane in range(code.lanes)]
        for wave in code.range(0, rows.waves):
            for lane, row in lanes:
                value = complex_at(rows.source(row), wave) if form == "complex" else rows.real_pair(row, wave)
                waves[wave * ELEMENT + lane], waves[wave * ELEMENT + (code.lanes + lane)] = value
        _change_basis(code, rows, form, waves, to_exponentials=True)
        along_z(sphere.z_to_points, sphere.read_z)
        for z in code.range(0, sphere.z_points):
            planes.to_plane(code, slabs + z * planes.slab, plane)
            planes.along_x(code, sphere.x_to_points, plane, values + z * in_plane * ELEMENT, parts=2)

        _project(code, sites, sphere.phases, values, near, amplitudes)
        for point in code.range(0, in_plane * sphere.z_points):
            store(code, values, point * ELEMENT, load(code, values, point * ELEMENT).times(Pair(potential[point], 0)))
        _add_projectors(code, sites, sphere.phases, values, near, amplitudes)

        for z in code.range(0, sphere.z_points):
            planes.along_x(code, sphere.x_to_waves, plane, values + z * in_plane * ELEMENT, parts=2)
            planes.from_plane(code, slabs + z * planes.slab, plane)
        along_z(sphere.z_to_waves, sphere.write_z)
        _change_basis(code, rows, form, waves, to_exponentials=False)
        for wave in code.range(0, rows.waves):
            for lane, row in reversed(lanes):  # a lane past the last row writes to that row, which is then mended
                value = Pair(waves[wave * ELEMENT + lane], waves[wave * ELEMENT + (code.lanes + lane)])
                if form == "complex":
                    set_complex(rows.target(row), wave, value)
                else:
                    rows.set_real_pair(row, wave, value)


def _change_basis(code: Code, rows: Rows, form: Form, waves: Reals, to_exponentials: bool) -> None:
    def element(wave: Value) -> Pair:
        return load(code, waves, wave * ELEMENT)

    if form == "hartley":
        for wave in code.range(0, (rows.waves + 1) // 2):
            both = wave, rows.waves - 1 - wave
            for place, value in [(g, rows.changed_basis(form, element, g, to_exponentials)) for g in both]:
                store(code, waves, place * ELEMENT, value)


def _points(code: Code, sites: SiteTables, phases: Reals, site: Value) -> Iterator[tuple[Value, Value, Pair]]:
    """For each point of a site: its offset among those and on the grid, and its phase."""
    first = sites.first_point[site]
    for point in code.range(first, sites.first_point[site + 1]):
        on_grid, x, y, z = (sites.places[4 * point + column] for column in range(4))
        phase = complex_at(phases, x).times(complex_at(phases, y)).times(complex_at(phases, z))
        yield (point - first) * ELEMENT, on_grid * ELEMENT, phase


def _tiles(code: Code, sites: SiteTables, site: Value) -> Iterator[tuple[Value, Value, Pointer]]:
    """For each tile of a site: its number, the number of points, and the projectors' values."""
    first, count = sites.first_tile[site], sites.first_point[site + 1] - sites.first_point[site]
    for tile in code.range(first, sites.first_tile[site + 1]):
        yield tile, count, sites.values + (sites.first_value[site] + (tile - first) * count * TILE)


def _project(code: Code, sites: SiteTables, phases: Reals, values: Reals, near: Reals, amplitudes: Reals) -> None:
    """amplitudes_i = strength_i Σ projector_i ψ."""
    for site in code.range(0, sites.sites):
        for place, on_grid, phase in _points(code, sites, phases, site):
            store(code, near, place, load(code, values, on_grid).times(phase))
        for tile, count, projectors in _tiles(code, sites, site):
            sums = [Pair(*(code.variable(code.zeros(code.lanes)) for _ in range(2))) for _ in range(TILE)]
            for point in code.range(0, count):
                value = load(code, near, point * ELEMENT)
                for i, total in enumerate(sums):
                    for part, of_value in zip(total, value, strict=True):
                        part.value += of_value * projectors[point * TILE + i]
            for i, total in enumerate(sums):
                strength = Pair(sites.strengths[tile * TILE + i], 0)
                store(
                    code,
                    amplitudes,
                    (tile * TILE + i) * ELEMENT,
                    Pair(total.real.value, total.imag.value).times(strength),
                )


def _add_projectors(
    code: Code, sites: SiteTables, phases: Reals, values: Reals, near: Reals, amplitudes: Reals
) -> None:
    """ψ += Σ amplitudes_i projector_i."""
    for site in code.range(0, sites.sites):
        for point in code.range(0, sites.first_point[site + 1] - sites.first_point[site]):
            store(code, near, point * ELEMENT, Pair())
        for tile, count, projectors in _tiles(code, sites, site):
            factors = [load(code, amplitudes, (tile * TILE + i) * ELEMENT) for i in range(TILE)]
            for point in code.range(0, count):
                total = load(code, near, point * ELEMENT)
                for i, factor in enumerate(factors):
                    total = total.plus(factor.times(Pair(projectors[point * TILE + i], 0)))
                store(code, near, point * ELEMENT, total)
        for place, on_grid, phase in _points(code, sites, phases, site):
            added = load(code, near, place).times(Pair(phase.real, -phase.imag))
            store(code, values, on_grid, load(code, values, on_grid).plus(added))
