"""Functions f(r) Y_lm placed on the atoms, as rows over a sphere: projectors and atomic orbitals.

A row is form(q) × phase(q), with form = ±g(|q|) q^l Y_lm(q̂) / √Ω. The sign, and a factor −i in the phase for odd l,
make up the (−i)^l of the Fourier transform. In the real forms of a sphere the phase is Re − Im of the complex one.
With an inversion centre that mixes each atom with its partner, so only symmetrised sums have a meaning.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_adaptive.basis.sphere import Sphere, by_component, by_orbital
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.harmonics import harmonics_up_to, solid_harmonic_gradients, solid_harmonics
from ase_adaptive.pseudo.base import Pseudopotential, RadialFunction
from ase_adaptive.runtime.threads import Team

# Rows that are in memory at once while derivatives are taken: enough for BLAS, and a small part of a large cell's.
ROWS_AT_ONCE = 144


@dataclass(frozen=True)
class Group:
    """Some atoms of one species, and their rows."""

    pseudo: Pseudopotential
    atoms: Integers
    rows: slice


@dataclass(frozen=True, eq=False)
class AtomicFunctions:
    """The rows run over species, then atoms, then radial functions, then m."""

    structure: Structure
    radials: Mapping[Pseudopotential, Sequence[RadialFunction]]

    def __len__(self) -> int:
        return self.groups[-1].rows.stop if self.groups else 0

    @cached_property
    def groups(self) -> list[Group]:
        groups, start = [], 0
        for pseudo, atoms in self.structure.species.items():
            if size := sum(2 * radial.l + 1 for radial in self.radials[pseudo]):
                for some in np.array_split(atoms, min(-(-len(atoms) * size // ROWS_AT_ONCE), len(atoms))):
                    groups.append(Group(pseudo, some, slice(start, start + len(some) * size)))
                    start += len(some) * size
        return groups

    @cached_property
    def labels(self) -> Integers:
        """For each row: the atom, the number of the radial function, l, and m from 0."""
        labels = [
            (atom, number, radial.l, m)
            for group in self.groups
            for atom in group.atoms
            for number, radial in enumerate(self.radials[group.pseudo])
            for m in range(2 * radial.l + 1)
        ]
        return np.array(labels, np.intp).reshape(-1, 4)

    def rows(self, sphere: Sphere, dtype: np.dtype, team: Team, keep_forms: bool = False) -> Array:
        result, forms = np.empty((len(self), len(sphere)), dtype), self._forms(sphere, dtype, team, keep_forms)
        team.map(lambda group: self._fill(result[group.rows], group, sphere, forms[group.pseudo]), self.groups)
        return result

    def cached_rows(self, sphere: Sphere, dtype: np.dtype, team: Team) -> Array:
        """The rows, which the team keeps until the calculation ends if it has room."""
        return team.projectors.built(
            (self._identity, sphere, dtype), lambda: self.rows(sphere, dtype, team, keep_forms=True)
        )

    def project(self, sphere: Sphere, orbitals: Array, team: Team) -> Array:
        """⟨row|orbital⟩, without holding all the rows unless they are cached."""
        if (cached := team.projectors.get((self._identity, sphere, orbitals.dtype))) is not None:
            return sphere.project(cached, orbitals, team)
        forms, parts = self._forms(sphere, orbitals.dtype, team), sphere.split(orbitals)

        def project(group: Group) -> Array:
            rows = self._scratch_rows(group, sphere, forms[group.pseudo], orbitals.dtype, team)
            return (rows if sphere.is_real else np.conjugate(rows, out=rows)) @ parts.T

        amplitudes = np.concatenate([np.zeros((0, len(parts))), *team.map(project, self.groups)])
        return by_orbital(sphere.distribution.sum(amplitudes), len(orbitals))

    def partners(self, sphere: Sphere, coefficients: Array, orbitals: Array) -> Callable[[slice], Array]:
        """For the derivatives of 2 Re Σ conj(coefficient) ⟨row|orbital⟩: Σ conj(coefficient) orbital for each row."""
        factors = by_component(coefficients.conj(), len(self)).astype(orbitals.dtype)
        return lambda rows: factors[rows] @ sphere.split(orbitals)

    def gradients(self, sphere: Sphere, partners: Callable[[slice], Array], team: Team) -> Real:
        """∂/∂τ of 2 Re Σ ⟨row|partner⟩ at fixed partners, which the callable gives for a range of rows."""
        vectors, forms = sphere.vectors, self._forms(sphere, np.dtype(float), team)

        def differentiate(group: Group) -> Real:
            fixed = partners(group.rows).reshape(len(group.atoms), -1, len(sphere))
            form, odd = forms[group.pseudo].astype(fixed.real.dtype), self._parities(group.pseudo)
            phases = -1j * sphere.phases(self.structure.positions[group.atoms], np.result_type(fixed, 1j).type)
            weights = np.zeros((len(group.atoms), len(sphere)))
            for parity, phase in enumerate(_by_parity(phases, sphere)):
                total = np.zeros_like(phase)
                for row in np.flatnonzero(odd == parity):
                    total += form[row] * fixed[:, row]
                weights += (phase.conj() * total).real
            return 2 * weights @ vectors

        result = np.zeros((len(self.structure), 3))
        for group, gradients in zip(self.groups, team.map(differentiate, self.groups), strict=True):
            result[group.atoms] = gradients
        return sphere.distribution.sum(result)

    def strain_derivative(self, sphere: Sphere, partners: Callable[[slice], Array], team: Team) -> Real:
        """∂/∂ε of the same sum. A strain sends q to (1 − ε) q and leaves the phases alone."""

        def without_phases(group: Group) -> Real:
            fixed = partners(group.rows).reshape(len(group.atoms), -1, len(sphere))
            phases = sphere.phases(self.structure.positions[group.atoms], np.result_type(fixed, 1j).type)
            both = [phase.conj() for phase in _by_parity(phases, sphere)]
            return np.array(
                [(both[odd] * fixed[:, row]).real.sum(axis=0) for row, odd in enumerate(self._parities(group.pseudo))]
            )

        sums: dict[Pseudopotential, Real] = {}
        for start in range(0, len(self.groups), team.size):
            some = self.groups[start : start + team.size]
            for group, part in zip(some, team.map(without_phases, some), strict=True):
                sums[group.pseudo] = sums.get(group.pseudo, 0) + part

        vectors, q = sphere.vectors, np.sqrt(sphere.q2)
        degrees = {radial.l for radials in self.radials.values() for radial in radials}
        harmonics = {
            l: (_sign(l) * solid_harmonics(l, vectors), _sign(l) * solid_harmonic_gradients(l, vectors))
            for l in degrees
        }
        total, slopes = 0.0, np.zeros((3, len(sphere)))
        for pseudo, rows in sums.items():
            start = 0
            for radial in self.radials[pseudo]:
                weights, form = rows[start : (start := start + 2 * radial.l + 1)], radial.form_factor(q)
                angular = np.einsum("mg,mg->g", harmonics[radial.l][0], weights)
                total += form @ angular
                slopes += 2 * radial.slope(q) * angular * vectors.T
                slopes += form * np.einsum("amg,mg->ag", harmonics[radial.l][1], weights)
        return -sphere.distribution.sum(total * np.eye(3) + 2 * slopes @ vectors) / np.sqrt(self.structure.volume)

    @cached_property
    def _identity(self) -> Hashable:
        """Equal for objects that have the same rows."""
        return self.structure, *(radial for radials in self.radials.values() for radial in radials)

    def _forms(self, sphere: Sphere, dtype: np.dtype, team: Team, keep: bool = False) -> dict[Pseudopotential, Array]:
        real, radials = np.finfo(dtype).dtype, [radial for of_species in self.radials.values() for radial in of_species]

        def build() -> Array:
            q, volume = np.sqrt(sphere.q2), self.structure.volume
            stack = harmonics_up_to(max(radial.l for radial in radials), sphere.vectors) / np.sqrt(volume)
            forms = [_sign(r.l) * r.form_factor(q) * stack[r.l**2 : (r.l + 1) ** 2] for r in radials]
            return np.concatenate(forms, dtype=real)

        if not radials:
            return {}
        key = sphere, real, *radials
        forms = team.cache.built(key, build) if keep else team.cache.get(key)
        forms = build() if forms is None else forms
        ends = np.cumsum([len(self._parities(pseudo)) for pseudo in self.radials])
        return dict(zip(self.radials, np.split(forms, ends[:-1]), strict=True))

    def _parities(self, pseudo: Pseudopotential) -> Integers:
        return np.array([radial.l % 2 for radial in self.radials[pseudo] for _ in range(2 * radial.l + 1)])

    def _scratch_rows(self, group: Group, sphere: Sphere, forms: Array, dtype: np.dtype, team: Team) -> Array:
        rows = team.scratch.array("atomic rows", (len(group.atoms) * len(forms), len(sphere)), dtype)
        self._fill(rows, group, sphere, forms)
        return rows

    def _fill(self, out: Array, group: Group, sphere: Sphere, forms: Array) -> None:
        phases = sphere.phases(self.structure.positions[group.atoms], np.result_type(out, 1j).type)
        both, by_atom = _by_parity(phases, sphere), out.reshape(len(group.atoms), -1, len(sphere))
        # Real and imaginary parts are scaled as reals, which takes half the time of a complex product.
        parts, factors = (
            [phase.view(forms.dtype) for phase in both],
            forms if sphere.is_real else forms.repeat(2, axis=1),
        )
        for row, odd in enumerate(self._parities(group.pseudo)):
            np.multiply(parts[odd], factors[row], out=by_atom[:, row].view(forms.dtype))


# ``AtomicFunctions.gradients`` or ``AtomicFunctions.strain_derivative``.
Derivative = Callable[[AtomicFunctions, Sphere, Callable[[slice], Array], Team], Real]


def _by_parity(phases: Array, sphere: Sphere) -> tuple[Array, Array]:
    return (phases.real - phases.imag, phases.real + phases.imag) if sphere.is_real else (phases, -1j * phases)


def _sign(l: int) -> int:
    return (-1) ** (l // 2)
