"""Exchange and correlation, with the model core charge of Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982)."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Sites
from ase_adaptive.basis.pointwise import pointwise
from ase_adaptive.electrons.bands import Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Contribution, Term
from ase_adaptive.terms.density_matrices import DensityMatrices
from ase_adaptive.xc import Functional
from ase_adaptive.xc.at_points import differentiate, differentiate_many, respond
from ase_adaptive.xc.odd_extension import OddExtension

Result = TypeVar("Result")


class ExchangeCorrelation(Term):
    """PAW-XML data sets were made with no compensation charge in this term, so it is taken out of the density."""

    name = "exchange-correlation"

    def __init__(self, sites: Sites, functional: Functional, team: Team, matrices: DensityMatrices) -> None:
        self._grid, self._functional, self._team = sites.grid, functional, team
        if any(pseudo.core or pseudo.augmentation for pseudo in sites.structure.species):
            self._functional = OddExtension(functional)
        self._core = AtomicField(sites, lambda pseudo: pseudo.core)
        self._excluded = None if all(species.augmentation.in_xc for species in matrices.species) else matrices
        self._last: tuple[Fields, Contribution, Real] | None = None

    def evaluate(self, density: Fields) -> Contribution:
        """V = ∂e/∂ρ − ∇·∂e/∂∇ρ, the exact derivative of the sum over the grid.

        White and Bird, Phys. Rev. B 50, 4954 (1994).
        """
        return self._evaluate(density)[0]

    def kernel(self, density: Fields, change: Fields) -> Contribution:
        spins, fields = len(change.smooth), np.concatenate([self._with_core(density), self._valence(change)])
        potentials, _ = self._pointwise(fields, lambda both: respond(self._functional, both[:spins], both[spins:]))
        return self._contribution(0.0, potentials[spins:])

    def forces(self, electrons: Electrons) -> Real:
        potential = np.asarray(self.evaluate(electrons.density).potential, complex)
        forces = -self._core.gradients(potential.mean(axis=0))
        if matrices := self._excluded:
            forces += matrices.charge_gradients(electrons.density.others[matrices.name], potential, outside_xc=True)
        return forces

    def stress(self, electrons: Electrons) -> Real:
        """Dal Corso and Resta, Phys. Rev. B 50, 4327 (1994)."""
        xc, gradient_part = self._evaluate(electrons.density)
        potential = np.asarray(xc.potential, complex)
        dilution = xc.energy - self._grid.integrate(potential, self._with_core(electrons.density))
        shapes = self._core.strain_derivative(potential.mean(axis=0))
        if matrices := self._excluded:
            shapes -= matrices.charge_strain_derivative(electrons.density.others[matrices.name], potential, True)
        return (dilution * np.eye(3) - gradient_part + shapes) / self._grid.volume

    @property
    def core(self) -> Complex:
        return self._core.field

    def _with_core(self, density: Fields) -> Complex:
        """The density that the functional sees."""
        return self._valence(density) + self._core.field / len(density.smooth)

    def _valence(self, density: Fields) -> Complex:
        if matrices := self._excluded:
            return density.smooth - matrices.charge(density.others[matrices.name], outside_xc=True)
        return density.smooth

    def _evaluate(self, density: Fields) -> tuple[Contribution, Real]:
        """Also ∫ ∂e/∂∇ρ ⊗ ∇ρ. The last result is kept for the forces and the stress."""
        if self._last is not None and self._last[0] is density:
            return self._last[1:]

        def at_points(values: Real) -> tuple[float, Real | float]:
            if self._grid.kernel():
                energy, tensor = differentiate_many(self._functional, values)
            else:
                energy, tensor = differentiate(self._functional, values, with_tensor=True)
            return energy.sum(), tensor

        potential, parts = self._pointwise(self._with_core(density), at_points)
        element = self._grid.volume / math.prod(self._grid.shape)
        contribution = self._contribution(float(sum(part[0] for part in parts) * element), potential)
        self._last = density, contribution, np.full((3, 3), element) * sum(part[1] for part in parts)
        return self._last[1:]

    def _contribution(self, energy: float, potential: Complex) -> Contribution:
        matrices = self._excluded
        others = {matrices.name: -matrices.integrals(potential, outside_xc=True)} if matrices else {}
        return Contribution(energy, potential, others)

    def _pointwise(self, fields: Complex, function: Callable[[Real], Result]) -> tuple[Complex, list[Result]]:
        return pointwise(self._grid, fields, self._functional.uses_gradient, function, self._team)
