"""The valence shells of all atoms: the bands' amplitudes on them, and their occupation matrices as densities."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ase_adaptive.basis.atomic_functions import AtomicFunctions
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.linalg import inverse_square_root
from ase_adaptive.runtime.threads import Team
from ase_adaptive.scf.response.atom_fields import AtomFields
from ase_adaptive.scf.response.atom_shells import ShellDensities, is_compact, responding_shells, shell_densities
from ase_adaptive.scf.response.space import ResponseSpace
from ase_adaptive.terms.base import ShellComponent
from ase_adaptive.terms.density_matrices import Species

# In a dense crystal the diffuse orbitals are nearly dependent. This much of the identity keeps their overlap regular.
LEAST_OVERLAP = 1e-3


class Amplitudes(NamedTuple):
    """Of the bands of one block, as columns. For spinors each function has two."""

    on_projectors: Array  # of the overlap
    on_shells: Array  # on Löwdin's orthogonalised orbitals; on none if no shell is compact


class Shells:
    """Occupation matrices, and their potentials, have the shape (row, entry)."""

    def __init__(self, space: ResponseSpace) -> None:
        self._space, structure = space, space.model.structure
        shells = {pseudo: responding_shells(pseudo) for pseudo in structure.species}
        self._orbitals = AtomicFunctions(structure, {p: [s.radial for s in own] for p, own in shells.items()})
        labels = self._orbitals.labels[:, :2]
        self.rows, self.columns = np.nonzero((labels[:, None] == labels).all(axis=2))  # the orbitals of each entry
        self.is_compact = np.array([is_compact(shells[structure.pseudos[atom]][number]) for atom, number in labels])
        # For the components that are occupation matrices themselves: the name, its entries, and the same among ours.
        self._links: list[tuple[str, Integers, Integers]] = []
        for part in space.model.components:
            for atom, shell, entries in part.shell_entries() if isinstance(part, ShellComponent) else ():
                if shell in (own := shells[structure.pseudos[atom]]):
                    ours = self.entries(atom, own.index(shell))
                    self._links.append((part.name, entries, ours))
                    self.is_compact[self.rows[ours]] = True
        self._lowdin: dict[Sphere, tuple[Array, Array]] = {}

    def entries(self, atom: int, number: int) -> Integers:
        """Those of one of an atom's ``responding_shells``."""
        return np.flatnonzero((self._orbitals.labels[self.rows, :2] == (atom, number)).all(axis=1))

    def amplitudes(self, bands: Bands) -> dict[Block, Amplitudes]:
        def of_block(block: Block, team: Team) -> Amplitudes:
            sphere = bands.basis.spheres[block.k]
            orbitals: Array = bands.orbitals[block].astype(sphere.dtype(bands.basis.single), copy=False)
            on_projectors = self._on_projectors(sphere, orbitals, team)
            if not self.is_compact.any():
                return Amplitudes(on_projectors, on_projectors[:0])
            lowdin, charges = self._orthogonalisation(sphere, orbitals.dtype, team)
            plain = self._orbitals.project(sphere, orbitals, team)
            # The components of a spinor are orthogonalised alike.
            width = sphere.components * len(orbitals)
            on_shells = lowdin @ (plain.reshape(-1, width) + charges @ on_projectors.reshape(-1, width))
            return Amplitudes(on_projectors, on_shells.reshape(plain.shape))

        return dict(zip(bands.basis.blocks, bands.basis.map_light(of_block, bands.basis.blocks), strict=True))

    def add_density(self, matrices: Real, density: Fields) -> None:
        for kind, entries, fields, species in self._species:
            own = matrices[:, entries].reshape(len(matrices), -1, len(kind.to_multipoles))
            density.smooth[...] += fields.fields(own @ kind.to_multipoles)
            if species:
                species.of(density.others[self._space.model.matrices.name])[...] += own @ kind.to_matrices
        for name, theirs, ours in self._links:
            density.others[name][:, theirs] += matrices[:, ours]

    def add_products(self, left: Array, right: Array, density: Fields) -> None:
        """For each pair of rows of amplitudes, the part of its density that is occupation matrices."""
        spin = self._space.model.basis.spin
        left, right = (
            rows.reshape(len(rows), rows.shape[1] // spin.components, spin.components) for rows in (left, right)
        )
        for name, theirs, ours in self._links:
            m, n = self.rows[ours], self.columns[ours]
            products = (spin.brackets(left[:, n], right[:, m]) + spin.brackets(right[:, n], left[:, m])) / 2
            density.others[name][:, theirs] += spin.stored(products).mT.reshape(-1, len(theirs))

    def potentials(self, potential: Fields) -> Real:
        """The adjoint of ``add_density``."""
        result = np.empty((len(potential.smooth), len(self.rows)))
        for kind, entries, fields, species in self._species:
            own = fields.integrals(potential.smooth) @ kind.to_multipoles.T
            if species:
                own += species.of(potential.others[self._space.model.matrices.name]) @ kind.to_matrices.T
            result[:, entries] = own.reshape(len(own), -1)
        for name, theirs, ours in self._links:
            result[:, ours] += potential.others[name][:, theirs]
        return result

    @cached_property
    def _species(self) -> list[tuple[ShellDensities, slice, AtomFields, Species | None]]:
        model, result, end = self._space.model, [], 0
        augmented = {species.pseudo: species for species in model.matrices.species}
        for pseudo, atoms in model.structure.species.items():
            kind = shell_densities(pseudo)
            entries = slice(end, end := end + len(atoms) * len(kind.to_multipoles))
            fields = AtomFields(self._space.grid, model.structure.positions[atoms], kind.radials, kind.mixing)
            result.append((kind, entries, fields, augmented.get(pseudo)))
        return result

    def _on_projectors(self, sphere: Sphere, rows: Array, team: Team) -> Array:
        overlap = self._space.model.overlap
        return np.zeros((0, len(rows))) if overlap.is_identity else overlap.projectors.project(sphere, rows, team)

    def _orthogonalisation(self, sphere: Sphere, dtype: np.dtype, team: Team) -> tuple[Array, Array]:
        """⟨φ|S|φ⟩^(−1/2), and ⟨φ|p⟩ q. Both are small, and are kept."""
        if sphere not in self._lowdin:
            rows = self._orbitals.rows(sphere, dtype, team, keep_forms=True)
            own = self._on_projectors(sphere, rows, team)
            charges = (self._space.model.overlap.charges @ own if len(own) else own).conj().T
            gram = sphere.distribution.overlaps(rows, rows, team) + charges @ own + LEAST_OVERLAP * np.eye(len(rows))
            self._lowdin[sphere] = inverse_square_root(gram), charges
        return self._lowdin[sphere]
