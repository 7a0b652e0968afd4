"""The separable part of the pseudopotentials. Kleinman and Bylander, Phys. Rev. Lett. 48, 1425 (1982)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.projectors_on_grid import ProjectorsOnGrid
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import Transforms
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.hamiltonian import Separable
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.pseudo.base import Channel, RadialFunction
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Operator, Term, sum_over_blocks


@dataclass(frozen=True)
class Combination:
    channel: Channel
    coefficients: tuple[float, ...]

    @property
    def l(self) -> int:
        return self.channel.l

    def form_factor(self, q: Real) -> Real:
        return self._sum(lambda projector: projector.form_factor(q))

    def slope(self, q: Real) -> Real:
        return self._sum(lambda projector: projector.slope(q))

    def _sum(self, value: Callable[[RadialFunction], Real]) -> Real:
        first, *others = (c * value(p) for c, p in zip(self.coefficients, self.channel.projectors, strict=True) if c)
        return sum(others, first)


def uncoupled(channels: tuple[Channel, ...]) -> list[tuple[float, RadialFunction]]:
    """Strengths and projectors that make the coupling diagonal."""
    result: list[tuple[float, RadialFunction]] = []
    for channel in channels:
        strengths, vectors = np.linalg.eigh(channel.coupling)
        result += [
            (s, Combination(channel, tuple(vector))) for s, vector in zip(strengths, vectors.T, strict=True) if s
        ]
    return result


class NonlocalPseudo(Term):
    """Of the norm-conserving atoms. The projectors of the others belong to ``terms/augmentation.py``."""

    name = "nonlocal pseudopotential"

    def __init__(self, structure: Structure) -> None:
        diagonal = {pseudo: uncoupled(pseudo.channels) for pseudo in structure.species}
        self.projectors = AtomicFunctions(structure, {p: [radial for _, radial in d] for p, d in diagonal.items()})
        self._strengths = np.array([diagonal[structure.pseudos[a]][n][0] for a, n, _, _ in self.projectors.labels])
        self._structure, self._diagonal = structure, diagonal
        self._on_grid: tuple[Transforms, ProjectorsOnGrid | None] | None = None

    def on_coarse_grid(self, basis: Basis) -> ProjectorsOnGrid | None:
        """If that is the quicker way to act on the eigensolver's corrections."""
        transforms = basis.coarse_transforms
        if self._on_grid is None or self._on_grid[0] is not transforms:
            arguments = transforms, self._structure, self._diagonal, basis.ecut, basis.whole_spheres
            self._on_grid = transforms, ProjectorsOnGrid.if_quicker(*arguments) if basis.single else None
        return self._on_grid[1]

    def operator(self, potential: Fields) -> Operator:
        def parts(spin: int, sphere: Sphere, team: Team) -> list[Separable]:
            rows = partial(self.projectors.cached_rows, sphere, team=team)
            return [Separable(rows, self._strengths, may_be_on_grid=True)] if len(self.projectors) else []

        return parts

    def orbital_energy(self, bands: Bands) -> float:
        def energy(_: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> float:
            return float(self._strengths @ abs(self.projectors.project(sphere, orbitals, team)) ** 2 @ weights)

        return float(sum_over_blocks(bands, (), energy))

    def forces(self, electrons: Electrons) -> Real:
        def forces(_: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            return -self.projectors.gradients(sphere, self._partners(sphere, orbitals, weights, team), team)

        return sum_over_blocks(electrons.bands, (len(self._structure), 3), forces)

    def stress(self, electrons: Electrons) -> Real:
        def derivative(_: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
            return self.projectors.strain_derivative(sphere, self._partners(sphere, orbitals, weights, team), team)

        return sum_over_blocks(electrons.bands, (3, 3), derivative) / self._structure.volume

    def _partners(self, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Callable[[slice], Array]:
        """δE = 2 Re Σ_i ⟨δβ_i| D_i Σ_n w_n ψ_n⟩⟨ψ_n|β_i⟩, so one product serves all forces, or all of the stress."""
        amplitudes = self._strengths[:, None] * self.projectors.project(sphere, orbitals, team).conj() * weights
        return lambda rows: amplitudes[rows].astype(orbitals.dtype) @ orbitals
