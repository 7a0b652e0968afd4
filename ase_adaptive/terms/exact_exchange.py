"""The exact exchange of a hybrid functional, outside PAW's spheres. docs/hybrids.md has the method."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import Symmetry
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.hamiltonian import Separable
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.exchange.compensation import Compensation
from ase_adaptive.exchange.definition import Exchange
from ase_adaptive.exchange.derivatives import PairSums, pair_sums
from ase_adaptive.exchange.fock import apply_exchange
from ase_adaptive.exchange.interaction import Interaction
from ase_adaptive.exchange.occupied import OccupiedOrbitals
from ase_adaptive.exchange.pair_basis import PairBasis
from ase_adaptive.exchange.pairing import Pairing
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.terms.base import Contribution, Operator, Term

NAME = "exact exchange"
# Orbitals with a larger residual put more error into forces and stress than single precision does.
SINGLE_PRECISION_RESIDUAL = 2e-7


class ExactExchange(Term):
    """Its operator depends on the orbitals and not on the potential. So a model that is to be solved has a
    ``FrozenExchange`` in its place."""

    name = NAME

    def __init__(self, structure: Structure, symmetry: Symmetry, basis: Basis, exchange: Exchange) -> None:
        self._structure, self._symmetry, self._basis, self._exchange = structure, symmetry, basis, exchange
        self._overlap, self._strength = Overlap(structure), exchange.fraction / math.prod(exchange.mesh)
        self._interaction = Interaction(structure.cell, exchange)
        self._last: tuple[Bands, PairSums] | None = None

    def pair_basis(self, single: bool, coarse: bool = False) -> PairBasis:
        """It gathers tables as it is used, so keep it for as long as it is needed and no longer."""
        return PairBasis(self._basis, self._exchange, self._interaction, np.float32 if single else np.float64, coarse)

    def pairing(self, bands: Bands, pairs: PairBasis) -> Pairing:
        """The sources of the operator that these bands make. All ranks call this together."""
        compensation = None if self._overlap.is_identity else Compensation(self._overlap, pairs)
        return Pairing(OccupiedOrbitals(bands, self._symmetry, self._overlap), self._exchange.mesh, pairs, compensation)

    def apply(self, pairing: Pairing, basis: Basis, orbitals: Mapping[Block, Array]) -> dict[Block, Array]:
        return apply_exchange(pairing, self._strength, basis, orbitals)

    def on_own_orbitals(self, bands: Bands, pairs: PairBasis) -> dict[Block, Array]:
        """Kψ for all bands, the empty ones too."""
        return apply_exchange(self.pairing(bands, pairs), self._strength, bands.basis, bands.orbitals, True)

    def operator(self, potential: Fields) -> Operator:
        raise TypeError("A potential does not determine exact exchange. Solve a model with FrozenExchange.")

    def orbital_energy(self, bands: Bands) -> float:
        sums = self._sums(bands, bands.single, with_derivatives=False)
        return float(bands.basis.ranks.sum(np.array([sums.energy]))[0])

    def forces(self, electrons: Electrons) -> Real | float:
        """Only PAW's projectors and compensation charges move with the atoms."""
        if self._overlap.is_identity or self._symmetry.forbids_forces:
            return 0.0
        return -self._basis.ranks.sum(self._derivatives(electrons.bands).gradients)

    def stress(self, electrons: Electrons) -> Real:
        derivative = self._derivatives(electrons.bands).whole_strain_derivative(self._basis.team)
        self._last = None
        return self._basis.ranks.sum(derivative) / self._structure.volume

    def _derivatives(self, bands: Bands) -> PairSums:
        """Those for the forces are kept for the stress."""
        if self._last is None or self._last[0] is not bands:
            is_rough = np.average(bands.residuals**2, weights=abs(bands.weights)) > SINGLE_PRECISION_RESIDUAL**2
            self._last = bands, self._sums(bands, bool(self._basis.single and is_rough), with_derivatives=True)
            self._last[1].pairs.release()
        return self._last[1]

    def _sums(self, bands: Bands, single: bool, with_derivatives: bool) -> PairSums:
        pairing = self.pairing(bands, self.pair_basis(single))
        return pair_sums(pairing, self._strength, len(self._structure), with_derivatives)


@dataclass(frozen=True, eq=False)
class FrozenExchange(Term):
    """The exchange operator of earlier orbitals, in a separable form. The constant undoes its double counting."""

    parts: Callable[[int, Sphere], Sequence[Separable]]
    constant: float = 0.0
    name = NAME

    def evaluate(self, density: Fields) -> Contribution:
        return Contribution(self.constant)

    def operator(self, potential: Fields) -> Operator:
        return lambda spin, sphere, team: self.parts(spin, sphere)
