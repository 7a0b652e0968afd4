"""What all kernels have in common. They see the axes in their own order, the longest last."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.runtime.threads import Scratch


@dataclass(frozen=True)
class Box:
    """The orbitals that a kernel is made for."""

    shape: tuple[int, ...]  # of the grid
    reach: tuple[int, ...]  # the largest |Miller index|
    dtype: type  # if real, the basis is cos + sin of 2π (m + shift)·(x − origin)
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    hartley: bool = True  # if not, the potential is even about the origin, and exp serves as well as cos + sin

    @property
    def width(self) -> tuple[int, ...]:
        """The most waves along each axis."""
        return tuple(min(2 * reach + 1, size) for reach, size in zip(self.reach, self.shape, strict=True))


class Filter(NamedTuple):
    """A factor for each entry of a field. On the way back from the grid, its conjugate applies."""

    values: Real
    imaginary: bool = False  # whether the factors are i times the values, as in a derivative


class Kernel(Protocol):
    box: Box

    def locate(self, miller: Integers) -> Any:
        """The ``places`` of a sphere, in a form of the kernel's own."""

    def arrange(self, values: Real) -> Array:
        """Values on the grid in the kernel's own layout, in which complex kernels hold each value twice."""

    def zeros(self) -> Array:
        """An empty total, in that layout."""

    def collect(self, arranged: Array) -> Real:
        """The adjoint of ``arrange``."""

    def apply(self, rows: Array, places: Any, potential: Array, out: Array, scratch: Scratch) -> None:
        """Transform each row to the grid, multiply by the potential, and transform back. Neither way is normalised."""

    def accumulate(self, rows: Array, places: Any, total: Array, scratch: Scratch) -> None:
        """Add the squared modulus of each row's values to the total."""
