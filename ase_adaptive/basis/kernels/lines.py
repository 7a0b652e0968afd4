"""Compiled FFTs along one axis, of as many lines at once as a vector has lanes.

An *element* is a vector of real parts followed by one of imaginary parts. Tables give the offset of each element, so
the waves of a line may lie anywhere. A missing one is read from an element of zeros, and written to a spare one.

With n = outer × inner, wave a·inner + b and point c + outer·d, a transform takes two passes: one over a for each b, and
one over b for each c. The first leaves out the waves beyond the sphere, which for orbitals is half of them.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ase_adaptive.basis.kernels.butterflies import Pair, fourier, root_of_unity
from ase_adaptive.jit.code import Code
from ase_adaptive.jit.values import Indices, Pointer, Reals, Value

# A longer pass is so much code that it is slow to compile and to run.
LONGEST_PASS = 32
TO_POINTS, TO_WAVES = 1, -1  # the sign of the exponent


@dataclass(frozen=True)
class Axis:
    outer: int
    inner: int
    kept: int  # the waves have a < kept

    @classmethod
    def of(cls, points: int, waves: int) -> "Axis":
        """The passes are about equally long, so that both stay in the processor's registers if they can."""
        inner = max(factor for factor in range(1, math.isqrt(points) + 1) if points % factor == 0)
        return cls(points // inner, inner, min(-(-waves // inner), points // inner))

    @property
    def points(self) -> int:
        return self.outer * self.inner

    @property
    def waves(self) -> int:
        return self.kept * self.inner


def can_transform(points: int) -> bool:
    return Axis.of(points, points).outer <= LONGEST_PASS


def quickest_length(least: int) -> int:
    """The next length whose passes are both short, or as short as they can be."""
    longest = max(10, 1.45 * math.sqrt(least))
    return next(n for n in itertools.count(least) if Axis.of(n, n).outer <= longest and math.gcd(n, 210**12) == n)


def load(code: Code, array: Pointer, offset: Value | int) -> Pair:
    return Pair(array.vector(offset, code.lanes), array.vector(offset + code.lanes, code.lanes))


def store(code: Code, array: Pointer, offset: Value | int, element: Pair) -> None:
    array[offset], array[offset + code.lanes] = (code.zeros(code.lanes).like(part) for part in element)


class Passes:
    """The two passes, in either direction, and the array between them."""

    def __init__(self, code: Code, axis: Axis) -> None:
        self._code, self._axis, self._size = code, axis, 2 * code.lanes
        self._between = code.local_array(axis.points * self._size)
        roots = (root_of_unity(b * c, axis.points) for b in range(axis.inner) for c in range(axis.outer))
        self._twiddles = code.constants([part for root in roots for part in root])

    def read_waves(self, line: Pointer, offsets: Pointer) -> None:
        code, axis = self._code, self._axis
        for b in code.range(0, axis.inner):
            waves = [load(code, line, offsets[b + a * axis.inner]) for a in range(axis.kept)]
            for c, value in enumerate(fourier(waves + [Pair()] * (axis.outer - axis.kept), TO_POINTS)):
                store(code, self._between, self._place(b, c), value.times(self._twiddle(b, c, TO_POINTS)))

    def write_waves(self, line: Pointer, offsets: Pointer) -> None:
        code, axis = self._code, self._axis
        for b in code.range(0, axis.inner):
            values = [
                load(code, self._between, self._place(b, c)).times(self._twiddle(b, c, TO_WAVES))
                for c in range(axis.outer)
            ]
            for a, wave in enumerate(fourier(values, TO_WAVES)[: axis.kept]):
                store(code, line, offsets[b + a * axis.inner], wave)

    def points(self) -> Iterator[tuple[Value, Pair]]:
        """After ``read_waves``: each point's number and value."""
        for c in self._code.range(0, self._axis.outer):
            yield from zip(self._numbers(c), self._values(c), strict=True)

    def set_points(self, value_at: Callable[[Value], Pair]) -> None:
        """Before ``write_waves``."""
        for c in self._code.range(0, self._axis.outer):
            self._set_values(c, [value_at(point) for point in self._numbers(c)])

    def change_points(self, change: Callable[[Value, Pair], Pair]) -> None:
        """Between the two. The values never leave the registers."""
        for c in self._code.range(0, self._axis.outer):
            both = zip(self._numbers(c), self._values(c), strict=True)
            self._set_values(c, [change(point, value) for point, value in both])

    def point_pairs(self, other: "Passes", change: Callable[[Value, Pair, Pair], tuple[Pair, Pair] | None]) -> None:
        """The values of two lines at each point, after ``read_waves``. What ``change`` returns takes their place."""
        for c in self._code.range(0, self._axis.outer):
            points = zip(self._numbers(c), self._values(c), other._values(c), strict=True)
            if changed := [pair for arguments in points if (pair := change(*arguments))]:
                self._set_values(c, [first for first, _ in changed])
                other._set_values(c, [second for _, second in changed])

    def _numbers(self, c: Value) -> list[Value]:
        return [c + self._axis.outer * d for d in range(self._axis.inner)]

    def _values(self, c: Value) -> list[Pair]:
        values = [load(self._code, self._between, self._place(b, c)) for b in range(self._axis.inner)]
        return fourier(values, TO_POINTS)

    def _set_values(self, c: Value, values: list[Pair]) -> None:
        for b, value in enumerate(fourier(values, TO_WAVES)):
            store(self._code, self._between, self._place(b, c), value)

    def _place(self, b: Value | int, c: Value | int) -> Value | int:
        return c * (self._axis.inner * self._size) + b * self._size

    def _twiddle(self, b: Value, c: int, sign: int) -> Pair:
        if c == 0:
            return Pair(1, 0)
        root = self._twiddles + b * (2 * self._axis.outer)
        real, imag = (root[2 * c + part].broadcast(self._code.lanes) for part in (0, 1))
        return Pair(real, sign * imag)


def to_points(code: Code, waves: Reals, wave_at: Indices, points: Reals, point_at: Indices, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.read_waves(waves, wave_at)
    for point, value in passes.points():
        store(code, points, point_at[point], value)


def to_waves(code: Code, waves: Reals, wave_at: Indices, points: Reals, point_at: Indices, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.set_points(lambda point: load(code, points, point_at[point]))
    passes.write_waves(waves, wave_at)


# What can happen along the last axis. The values have a vector for each point, or an element if they are complex.


def multiply(code: Code, waves: Reals, read_at: Indices, write_at: Indices, values: Reals, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.read_waves(waves, read_at)
    passes.change_points(lambda point, value: value.times(Pair(values.vector(point * code.lanes, code.lanes), 0)))
    passes.write_waves(waves, write_at)


def multiply_real_parts(
    code: Code, waves: Reals, read_at: Indices, write_at: Indices, values: Reals, *, axis: Axis
) -> None:
    passes = Passes(code, axis)
    passes.read_waves(waves, read_at)
    passes.change_points(lambda point, value: Pair(value.real * values.vector(point * code.lanes, code.lanes), 0))
    passes.write_waves(waves, write_at)


def add_squares(code: Code, waves: Reals, read_at: Indices, _: Indices, values: Reals, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.read_waves(waves, read_at)
    for point, (real, imag) in passes.points():
        values[point * code.lanes] = values.vector(point * code.lanes, code.lanes) + real * real + imag * imag


def write_real_parts(code: Code, waves: Reals, read_at: Indices, _: Indices, values: Reals, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.read_waves(waves, read_at)
    for point, value in passes.points():
        values[point * code.lanes] = value.real


def read_real_parts(code: Code, waves: Reals, _: Indices, write_at: Indices, values: Reals, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.set_points(lambda point: Pair(values.vector(point * code.lanes, code.lanes), 0))
    passes.write_waves(waves, write_at)


def write_values(code: Code, waves: Reals, read_at: Indices, _: Indices, values: Reals, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.read_waves(waves, read_at)
    for point, value in passes.points():
        store(code, values, point * (2 * code.lanes), value)


def read_values(code: Code, waves: Reals, _: Indices, write_at: Indices, values: Reals, *, axis: Axis) -> None:
    passes = Passes(code, axis)
    passes.set_points(lambda point: load(code, values, point * (2 * code.lanes)))
    passes.write_waves(waves, write_at)


# The same for the two components of a spinor. ``compiled_spinors.py`` says what the four vectors of a point are.


def multiply_spinors(
    code: Code, up: Reals, down: Reals, read_at: Indices, write_at: Indices, values: Reals, *, axis: Axis
) -> None:
    def times_potential(point: Value, u: Pair, d: Pair) -> tuple[Pair, Pair]:
        of_up, of_down, x, y = (values.vector((4 * point + entry) * code.lanes, code.lanes) for entry in range(4))
        return u.times(Pair(of_up, 0)).plus(d.times(Pair(x, -y))), d.times(Pair(of_down, 0)).plus(u.times(Pair(x, y)))

    first, second = Passes(code, axis), Passes(code, axis)
    first.read_waves(up, read_at)
    second.read_waves(down, read_at)
    first.point_pairs(second, times_potential)
    first.write_waves(up, write_at)
    second.write_waves(down, write_at)


def add_spinor_products(
    code: Code, up: Reals, down: Reals, read_at: Indices, _: Indices, values: Reals, *, axis: Axis
) -> None:
    def add(point: Value, u: Pair, d: Pair) -> None:
        across = Pair(2 * u.real, -2 * u.imag).times(d)
        for entry, part in enumerate([u.real * u.real + u.imag * u.imag, d.real * d.real + d.imag * d.imag, *across]):
            place = (4 * point + entry) * code.lanes
            values[place] = values.vector(place, code.lanes) + part

    first, second = Passes(code, axis), Passes(code, axis)
    first.read_waves(up, read_at)
    second.read_waves(down, read_at)
    first.point_pairs(second, add)
