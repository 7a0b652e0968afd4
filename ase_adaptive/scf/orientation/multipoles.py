"""The multipoles of potentials and densities about an atom, on which a rotation of its shell acts.

A shell's density has the even degrees up to 2l. The round one does not turn, which leaves 27 multipoles.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from ase_adaptive.basis.grid import Grid
from ase_adaptive.electrons.fields import DENSITY
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.numerics.harmonics import angular_momentum, degrees_up_to, gaunt_coefficients, harmonics_up_to
from ase_adaptive.numerics.linalg import inverse_square_root
from ase_adaptive.pseudo.augmentation import Augmentation
from ase_adaptive.scf.response.space import ResponseSpace
from ase_adaptive.terms.base import ShellComponent

DEGREES = (2, 4, 6)
HARMONICS = np.flatnonzero(np.isin(degrees_up_to(max(DEGREES)), DEGREES))
DEGREE_OF = degrees_up_to(max(DEGREES))[HARMONICS]
# Fields turn within about this distance from the atom. Further out they belong to the neighbours.
RADIUS = 3.0
# So many give even the highest degree two radial functions.
LEAST_QUANTA = 8


@cache
def generators() -> Real:
    """Of the rotations about the three axes. They are real and antisymmetric."""
    result = np.zeros((3, len(HARMONICS), len(HARMONICS)))
    for degree in DEGREES:
        own = np.flatnonzero(degree == DEGREE_OF)
        result[:, own[:, None], own] = angular_momentum(degree).imag
    return result


@cache
def shell_multipoles(l: int) -> Real:
    """Orthonormal rows over the entries of a shell's matrix. Those of a degree that it lacks are zero."""
    return _normalised(gaunt_coefficients(l)[l * l :, l * l :].reshape((2 * l + 1) ** 2, -1, 1))


@dataclass(frozen=True, eq=False)
class Onsite:
    entries: Integers  # in a vector, with the shape (row, entry)
    multipoles: Real  # orthonormal rows over those entries, 27 for each radial function


class Multipoles:
    """Their functions are orthonormal, so a rotation keeps the product of any potential and density."""

    def __init__(self, space: ResponseSpace) -> None:
        self._space, model, layout = space, space.model, space.layout
        self._forms = _oscillator_states(space.grid)
        self._onsite: list[list[Onsite]] = [[] for _ in range(len(model.structure))]
        places = {
            name: np.arange(at.start, at.stop).reshape(layout.densities, -1) for name, at in layout.slices.items()
        }
        for species in model.matrices.species:
            for atom, entries in zip(
                species.atoms, species.of(places[model.matrices.name]).swapaxes(0, 1), strict=True
            ):
                self._onsite[atom].append(Onsite(entries.astype(np.intp), _pair_multipoles(species.augmentation)))
        for part in model.components:
            for atom, shell, own in part.shell_entries() if isinstance(part, ShellComponent) else ():
                self._onsite[atom].append(Onsite(places[part.name][:, own], shell_multipoles(shell.radial.l)))

    def transformed(self, vectors: Real, matrices: dict[int, Real]) -> Real:
        """A vector of the response's space, or rows of them, with a matrix applied to the multipoles of some atoms."""
        space, result = self._space, np.array(vectors, float, ndmin=2)
        smooth = result[:, space.layout.slices[DENSITY]].view(complex).reshape(len(result), -1, len(space.grid))
        for atom, matrix in matrices.items():
            change = matrix - np.eye(len(matrix))
            phases = np.exp(-2j * np.pi * space.grid.miller @ space.model.structure.positions[atom])
            at_origin = (smooth * phases.conj()).astype(np.complex64).view(np.float32)
            smooth += _on_multipoles(change, self._forms, at_origin).view(np.complex64) * phases
            for part in self._onsite[atom]:
                result[:, part.entries] += _on_multipoles(change, part.multipoles, result[:, part.entries])
        return result.reshape(vectors.shape)


def _on_multipoles(matrix: Real, functions: Real, vectors: Real) -> Real:
    coefficients = vectors.reshape(-1, vectors.shape[-1]) @ functions.T
    changed = (coefficients.reshape(-1, len(matrix)) @ matrix.T).astype(functions.dtype)
    return (changed.reshape(coefficients.shape) @ functions).reshape(vectors.shape)


def _oscillator_states(grid: Grid) -> Real:
    """Those of a harmonic oscillator at the origin that fit both RADIUS and the grid, as rows of real numbers."""
    top = float(np.sqrt(grid.g2[-1]))
    q, quanta = grid.g_vectors.T * np.sqrt(RADIUS / top), max((RADIUS * top + 1) / 2, LEAST_QUANTA)
    squares, nodes = (q**2).sum(axis=1), np.arange((quanta - min(DEGREES)) // 2 + 1)[:, None]
    lowest = harmonics_up_to(max(DEGREES), q)[HARMONICS] * np.exp(-squares / 2) * grid.scale
    fits = (2 * nodes + DEGREE_OF <= quanta).ravel()
    rows = (lowest * squares ** nodes[..., None]).reshape(len(fits), -1)[fits]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    forms = np.zeros((len(fits), len(grid)), np.complex64)
    forms[fits] = inverse_square_root(rows @ rows.T) @ rows
    return forms.view(np.float32)


@lru_cache(maxsize=32)
def _pair_multipoles(augmentation: Augmentation) -> Real:
    return _normalised(augmentation.pair_couplings)


def _normalised(couplings: Real) -> Real:
    """From Gaunt coefficients with the shape (entry, LM, radial function), whose columns are orthogonal."""
    padded = np.pad(couplings, ((0, 0), (0, max(HARMONICS[-1] + 1 - couplings.shape[1], 0)), (0, 0)))
    rows = padded[:, HARMONICS].T.reshape(-1, len(couplings))
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)
