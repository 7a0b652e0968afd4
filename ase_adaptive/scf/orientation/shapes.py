"""The shapes of the d and f shells in a density, and the rotation that a change of them amounts to."""

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.scf.orientation.multipoles import DEGREE_OF, DEGREES, generators, shell_multipoles
from ase_adaptive.scf.response.atom_shells import responding_shells
from ase_adaptive.scf.response.shells import Shells
from ase_adaptive.scf.response.space import ResponseSpace

# A shell has an orientation if its occupation matrices are this far from round. One electron makes 0.9.
LEAST_ANISOTROPY = 0.3
# A rotation counts less if it changes the shape by less than the root of this for each radian, as about an axis of it.
LEAST_SQUARED_CHANGE = 0.05


class Shapes:
    """A shape is the multipoles of an atom's occupation matrices, (row, multipole), in its shell of highest l."""

    def __init__(self, space: ResponseSpace, shells: Shells) -> None:
        self._layout, self._shells, self._own = space.layout, shells, {}
        for atom, pseudo in enumerate(space.model.structure.pseudos):
            l, number = max((shell.radial.l, number) for number, shell in enumerate(responding_shells(pseudo)))
            if l > 1:
                self._own[atom] = shells.entries(atom, number), shell_multipoles(l)
        self._norms = {atom: np.ones(len(DEGREE_OF)) for atom in self._own}
        for degree in DEGREES if self._own else ():
            self._calibrate(degree)

    def of(self, density: Real) -> dict[int, Real]:
        """By atom, from a density's overlap with that of each multipole."""
        if not self._own:
            return {}
        overlaps = self._shells.potentials(self._layout.split(density))
        return {atom: overlaps[:, entries] @ rows.T / self._norms[atom] for atom, (entries, rows) in self._own.items()}

    def _calibrate(self, degree: int) -> None:
        """So that the density of a shell with one unit of a multipole gives one."""
        first = (of_degree := np.flatnonzero(degree == DEGREE_OF))[0]
        matrices, density = np.zeros((self._layout.densities, len(self._shells.rows))), self._layout.zeros()
        for entries, rows in self._own.values():
            matrices[:, entries] = rows[first]
        self._shells.add_density(matrices, self._layout.split(density))
        for atom, shape in self.of(density).items():
            self._norms[atom][of_degree] = shape[0, first] or 1


def has_orientation(shape: Real) -> bool:
    return bool(np.linalg.norm(shape) > LEAST_ANISOTROPY)


def fitted_rotation(shape: Real, change: Real) -> Real:
    """Its axis times its angle, by least squares. A change as large as the shape itself is no rotation."""
    tangents, flat = (shape @ generators().mT).reshape(3, -1), change.ravel()
    normal = tangents @ tangents.T + (LEAST_SQUARED_CHANGE + flat @ flat) * np.eye(3)
    return np.linalg.solve(normal, tangents @ flat).astype(float)
