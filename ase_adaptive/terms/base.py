"""What a term of the energy offers. Whatever it lacks is zero.

Forces and stress are derivatives at fixed orbital coefficients, and need not be symmetrised.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.hamiltonian import Part
from ase_adaptive.numerics.arrays import Array, Complex, Integers, Real
from ase_adaptive.pseudo.base import AtomicOrbital
from ase_adaptive.runtime.threads import Team

# A term's parts of the Hamiltonian, for a spin channel and the sphere of a k-point.
Operator = Callable[[int, Sphere, Team], Sequence[Part]]


@dataclass(frozen=True)
class Contribution:
    """An energy and its derivative by the density. A potential without rows is the same in each."""

    energy: float = 0.0
    potential: Complex | float = 0.0
    others: Mapping[str, Real] = field(default_factory=dict)  # the derivative by other components, by their names


class Component(Protocol):
    """A part of the mixed vector beside the density on the grid. Its arrays have the shape (row, size)."""

    @property
    def name(self) -> str: ...

    @property
    def size(self) -> int: ...

    def of_bands(self, bands: Bands) -> Real:
        """Symmetrised, and the same on all ranks."""

    def of_free_atoms(self, moments: Real, rows: int) -> Real: ...

    def symmetrised(self, values: Real) -> Real: ...

    def model_screening(self, potential: Real) -> Real:
        """A cheap approximation to −χ₀ δV within this component, for the SCF's steps. Symmetric and never negative."""

    def model_kernel(self, change: Real) -> Real:
        """A cheap approximation to K δρ within this component. Symmetric."""


@runtime_checkable
class ShellComponent(Protocol):
    """A component that is occupation matrices of atomic shells. The SCF's model then knows how the bands move them."""

    def shell_entries(self) -> list[tuple[int, AtomicOrbital, Integers]]:
        """For each matrix: its atom, its shell, and its entries, row by row."""


@runtime_checkable
class MovableComponent(Protocol):
    """A component that can be turned with the atoms, so that one finite displacement can start its images."""

    def image(self, values: Real, rotation: Real, images: Integers) -> Real | None:
        """For a Cartesian rotation that sends each atom to one of ``images``, and need not be a symmetry.

        None if the component has no such image.
        """


@runtime_checkable
class ComplexComponent(Protocol):
    """A component that has an imaginary part with spinors, which time reversal changes."""

    def conjugated(self, values: Real) -> Real: ...


class Term:
    name: ClassVar[str]
    electrostatic: ClassVar[bool] = False
    cuts_the_vacuum: ClassVar[bool] = False  # the cut breaks the symmetry of its potential a little
    components: Sequence[Component] = ()  # those that this term adds to the mixed vector

    def evaluate(self, density: Fields) -> Contribution:
        return Contribution()

    def operator(self, potential: Fields) -> Operator:
        """What the term adds to the Hamiltonian beside ``potential.smooth``, which the model applies itself.

        For a component n with the potential v it must be Σ v ∂n/∂|ψ⟩⟨ψ| exactly, since the model subtracts v·n from
        the sum of the eigenvalues.
        """
        return lambda spin, sphere, team: ()

    def orbital_energy(self, bands: Bands) -> float:
        """The energy that the mixed vector alone does not give."""
        return 0.0

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        """The change of the potential, to first order in a change of the density."""
        return Contribution()

    def dipole_fields(self) -> list[Complex]:
        """For a term that cuts the vacuum: fields h such that its kernel is about Σ |h⟩⟨h|, for the SCF's steps."""
        return []

    def forces(self, electrons: Electrons) -> Real | float:
        return 0.0

    def stress(self, electrons: Electrons) -> Real | float:
        return 0.0


def sum_over_blocks(
    bands: Bands, shape: tuple[int, ...], function: Callable[[Block, Sphere, Array, Real, Team], Real | float]
) -> Real:
    """Σ function(block, sphere, occupied orbitals, their weights, threads) over the blocks of all ranks.

    The function gives the value of the whole block, so it takes its sums over plane waves with ``sphere.distribution``.
    """
    basis = bands.basis
    parts = basis.map_blocks(
        lambda item, team: function(item[0], basis.spheres[item[0].k], *item[1], team),
        list(bands.occupied().items()),
    )
    return basis.sum_over_groups(np.atleast_1d(sum(parts, np.zeros(shape)))).reshape(shape)
