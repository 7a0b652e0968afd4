"""The separable part of the pseudopotentials. Kleinman and Bylander, Phys. Rev. Lett. 48, 1425 (1982)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.basis import Basis
from ase_adaptive.basis.projectors_on_grid import ProjectorsOnGrid
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.spin import UNPOLARISED, Spin
from ase_adaptive.basis.transforms import Transforms
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.hamiltonian import Coupling, Separable
from ase_adaptive.numerics.arrays import Complex, Real
from ase_adaptive.numerics.linalg import BlockDiagonal
from ase_adaptive.pseudo.base import Channel, RadialFunction
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import Operator
from ase_adaptive.terms.separable import SeparableTerm
from ase_adaptive.terms.spin_orbit import l_dot_sigma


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


def uncoupled(channels: tuple[Channel, ...]) -> list[tuple[float, Combination]]:
    """Strengths and projectors that make the coupling diagonal."""
    result: list[tuple[float, Combination]] = []
    for channel in channels:
        strengths, vectors = np.linalg.eigh(channel.coupling)
        result += [
            (s, Combination(channel, tuple(vector))) for s, vector in zip(strengths, vectors.T, strict=True) if s
        ]
    return result


def _with_spin_orbit(diagonal: Sequence[tuple[float, Combination]]) -> Complex:
    """The matrix with spin on the projectors of one atom."""

    def strength(a: Combination, b: Combination) -> float:
        if a.channel is not b.channel or a.channel.spin_orbit is None:
            return 0.0
        return float(np.array(a.coefficients) @ a.channel.spin_orbit @ b.coefficients)

    scalar = np.concatenate([np.full(4 * radial.l + 2, s) for s, radial in diagonal])
    radial = np.array([[strength(a, b) for _, b in diagonal] for _, a in diagonal])
    return np.diag(scalar) + l_dot_sigma([radial.l for _, radial in diagonal], radial)


class NonlocalPseudo(SeparableTerm):
    """Of the norm-conserving atoms. The projectors of the others belong to ``terms/augmentation.py``."""

    name = "nonlocal pseudopotential"

    def __init__(self, structure: Structure, spin: Spin = UNPOLARISED) -> None:
        diagonal = {pseudo: uncoupled(pseudo.channels) for pseudo in structure.species}
        projectors = AtomicFunctions(structure, {p: [radial for _, radial in d] for p, d in diagonal.items()})
        coupling: Coupling
        if spin.spin_orbit:
            species = structure.species.items()
            coupling = BlockDiagonal(
                [np.array([_with_spin_orbit(diagonal[p])] * len(a)) for p, a in species if diagonal[p]]
            )
        else:
            strengths = [diagonal[structure.pseudos[a]][n][0] for a, n, _, _ in projectors.labels]
            coupling = np.repeat(strengths, spin.components)
        super().__init__(projectors, coupling)
        self._structure, self._diagonal = structure, diagonal
        self._on_grid: tuple[Transforms, ProjectorsOnGrid | None] | None = None

    def on_coarse_grid(self, basis: Basis) -> ProjectorsOnGrid | None:
        """If that is the quicker way to act on the eigensolver's corrections."""
        transforms = basis.coarse_transforms
        if self._on_grid is None or self._on_grid[0] is not transforms:
            arguments = transforms, self._structure, self._diagonal, basis.ecut, basis.whole_spheres
            is_possible = basis.single and not basis.spin.has_spinors
            self._on_grid = transforms, ProjectorsOnGrid.if_quicker(*arguments) if is_possible else None
        return self._on_grid[1]

    def operator(self, potential: Fields) -> Operator:
        def parts(spin: int, sphere: Sphere, team: Team) -> list[Separable]:
            rows = partial(self.projectors.cached_rows, sphere, team=team)
            return [Separable(rows, self.coupling, may_be_on_grid=True)] if len(self.projectors) else []

        return parts
