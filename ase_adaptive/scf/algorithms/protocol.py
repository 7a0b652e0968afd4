"""All that the algorithms know of the physics. Potentials and densities are flat vectors, and ∫ v ρ is ``v @ ρ``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.scf.algorithms.levels import FrontierLevels


class Iterate(Protocol):
    @property
    def v_in(self) -> Real: ...

    @property
    def v_out(self) -> Real: ...

    @property
    def density(self) -> Real: ...

    @property
    def energy(self) -> float:
        """The free energy."""

    @property
    def energy_error(self) -> float:
        """Its noise, from rounding and from the eigensolver."""


S = TypeVar("S", bound=Iterate)
S_contra = TypeVar("S_contra", bound=Iterate, contravariant=True)
Linear = Callable[[Real], Real]


class Problem(Protocol[S]):
    def evaluate(self, v: Real, near: S, tolerance: float) -> S:
        """Diagonalise, to an error in the energy of about ``tolerance``. Leaves ``near`` untouched."""

    def kernel_form(self, state: S, change: Real) -> float:
        """⟨δρ, K δρ⟩, with K = ∂V_out/∂ρ."""


class Response(Protocol[S_contra]):
    """Cheap approximations to the two halves of the Jacobian. They act on the ``resolved`` entries of a vector."""

    @property
    def levels(self) -> FrontierLevels:
        """Those whose occupations may change."""

    def screening(self, potential: Real) -> Real:
        """−χ₀ δV at fixed occupations: the density that a potential pushes away. Symmetric and never negative."""

    def kernel(self, density: Real) -> Real:
        """K δρ. Symmetric."""

    def refilling(self, before: S_contra, after: S_contra) -> Real:
        """The density that the levels gave up between two iterates."""

    def serves(self, state: S_contra) -> bool:
        """Whether the levels of that iterate are still filled much as these are."""


class ModelledProblem(Problem[S], Protocol[S]):
    @property
    def resolved(self) -> Integers:
        """The entries of a vector that the response covers."""

    def response(self, state: S) -> Response[S]: ...


@dataclass(frozen=True)
class Trial(Generic[S]):
    """One diagonalisation."""

    state: S
    damping: float
    accepted: bool  # the next step starts from it
    forced: bool = False  # accepted only because the search gave up


def residual(state: Iterate) -> Real:
    return state.v_out - state.v_in
