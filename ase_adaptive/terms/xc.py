"""Exchange and correlation, with the model core charge of Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982)."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Sites
from ase_adaptive.basis.pointwise import pointwise
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import TAU, Fields
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Contribution, Term
from ase_adaptive.terms.density_matrices import DensityMatrices
from ase_adaptive.terms.tau import KineticEnergyDensity, core_tau, gradient_tensor
from ase_adaptive.xc import Functional
from ase_adaptive.xc.at_points import differentiate, differentiate_many, respond
from ase_adaptive.xc.odd_extension import OddExtension

Result = TypeVar("Result")


class ExchangeCorrelation(Term):
    """PAW-XML data sets were made with no compensation charge in this term, so it is taken out of the density.

    What the functional sees, and its potential, have the shape (spin, kind, wave): the density, then for a meta-GGA τ.
    """

    name = "exchange-correlation"

    def __init__(
        self,
        sites: Sites,
        functional: Functional,
        team: Team,
        matrices: DensityMatrices,
        tau: KineticEnergyDensity | None,
    ) -> None:
        self._grid, self.functional, self._team = sites.grid, functional, team
        if any(pseudo.core or pseudo.augmentation for pseudo in sites.structure.species):
            self.functional = OddExtension(functional)
        self._cores = [AtomicField(sites, lambda pseudo: pseudo.core), *([core_tau(sites)] if tau else [])]
        self.components = [tau] if tau else []
        self._excluded = None if all(species.augmentation.in_xc for species in matrices.species) else matrices
        self._last: tuple[Fields, Contribution, Real] | None = None

    def evaluate(self, density: Fields) -> Contribution:
        """V = ∂e/∂ρ − ∇·∂e/∂∇ρ, the exact derivative of the sum over the grid.

        White and Bird, Phys. Rev. B 50, 4954 (1994).
        """
        return self._evaluate(density)[0]

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        spins, fields = len(change.smooth), np.concatenate([self._with_core(density), self._valence(change)])
        potentials, _ = self._pointwise(fields, lambda both: respond(self.functional, both[:spins], both[spins:]))
        return self._contribution(0.0, potentials[spins:])

    def forces(self, electrons: Electrons) -> Real:
        potentials = _kinds(self.evaluate(electrons.density))
        potential, forces = potentials[0], -self._of_cores(AtomicField.gradients, potentials)
        if matrices := self._excluded:
            forces += matrices.charge_gradients(electrons.density.others[matrices.name], potential, outside_xc=True)
        return forces

    def stress(self, electrons: Electrons) -> Real:
        """Dal Corso and Resta, Phys. Rev. B 50, 4327 (1994)."""
        xc, gradient_part = self._evaluate(electrons.density)
        potentials, seen = _kinds(xc), self._with_core(electrons.density).swapaxes(0, 1)
        dilution = xc.energy - sum(map(self._grid.integrate, potentials, seen))
        potential, shapes = potentials[0], self._of_cores(AtomicField.strain_derivative, potentials)
        if self.functional.uses_tau:
            shapes -= gradient_tensor(electrons.bands, potentials[1])
        if matrices := self._excluded:
            shapes -= matrices.charge_strain_derivative(electrons.density.others[matrices.name], potential, True)
        return (dilution * np.eye(3) - gradient_part + shapes) / self._grid.volume

    @property
    def core(self) -> Complex:
        return self._cores[0].field

    def _of_cores(self, derivative: Callable[[AtomicField, Complex], Real], potentials: list[Complex]) -> Real:
        return np.sum([derivative(core, v.mean(axis=0)) for core, v in zip(self._cores, potentials, strict=True)], 0)

    def _with_core(self, density: Fields) -> Complex:
        return self._valence(density) + np.array([core.field for core in self._cores]) / len(density.smooth)

    def _valence(self, density: Fields) -> Complex:
        smooth, tau = density.smooth, density.tau
        if matrices := self._excluded:
            smooth = smooth - matrices.charge(density.others[matrices.name], outside_xc=True)
        return smooth[:, None] if tau is None else np.stack([smooth, tau], axis=1)

    def _evaluate(self, density: Fields) -> tuple[Contribution, Real]:
        """Also ∫ ∂e/∂∇ρ ⊗ ∇ρ. The last result is kept for the forces and the stress."""
        if self._last is not None and self._last[0] is density:
            return self._last[1:]

        def at_points(values: Real) -> tuple[float, Real | float]:
            if self._grid.kernel():
                energy, tensor = differentiate_many(self.functional, values)
            else:
                energy, tensor = differentiate(self.functional, values, with_tensor=True)
            return energy.sum(), tensor

        potential, parts = self._pointwise(self._with_core(density), at_points)
        element = self._grid.volume / math.prod(self._grid.shape)
        contribution = self._contribution(float(sum(part[0] for part in parts) * element), potential)
        self._last = density, contribution, np.full((3, 3), element) * sum(part[1] for part in parts)
        return self._last[1:]

    def _contribution(self, energy: float, potentials: Complex) -> Contribution:
        matrices, potential = self._excluded, potentials[:, 0]
        others = {matrices.name: -matrices.integrals(potential, outside_xc=True)} if matrices else {}
        if self.functional.uses_tau:
            others[TAU] = potentials[:, 1].view(float)
        return Contribution(energy, potential, others)

    def _pointwise(self, fields: Complex, function: Callable[[Real], Result]) -> tuple[Complex, list[Result]]:
        return pointwise(self._grid, fields, self.functional.uses_gradient, function, self._team)


def _kinds(xc: Contribution) -> list[Complex]:
    """The potential of the density, and that of τ if there is one."""
    return [np.asarray(xc.potential, complex), *([xc.others[TAU].view(complex)] if TAU in xc.others else [])]
