"""Exchange and correlation inside a PAW sphere: of the all-electron density, less that of the smooth one.

The way from ρ_ij to the radial functions n_LM(r), and from those to points, is a few matrix products. The two densities
lie side by side along the radial axis, the smooth one with negative weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.harmonics import degrees_up_to, gradient_matrices, harmonics_up_to
from ase_adaptive.numerics.radial import resample
from ase_adaptive.numerics.spherical_quadrature import lebedev_rule
from ase_adaptive.pseudo.augmentation import Augmentation, PartialWaves
from ase_adaptive.runtime.threads import Team
from ase_adaptive.xc import Functional
from ase_adaptive.xc.at_points import TAU, component_count, differentiate, differentiate_many, respond
from ase_adaptive.xc.odd_extension import OddExtension

Result = TypeVar("Result")

# Radii, at r ∝ x² for equal steps of x. The file's own mesh corrects their energy to first order.
RADII = 48
# A meta-GGA's α follows the shells of the atom.
RADII_WITH_TAU = 72
# The degree of the angular rule, by the highest l that the free atom fills.
ANGULAR_DEGREES = (11, 11, 17, 23)
POINTS_AT_ONCE = 16384


@dataclass(frozen=True, eq=False)
class OneCentreXC:
    functional: Functional
    couplings: Real  # (pair, LM, radial pair)
    products: (
        Real  # (LM, radial pair, kind × radius): each function's value, its radial derivative, and if needed its τ
    )
    core: Real  # (kind × radius), likewise
    r: Real
    radial_weights: Real
    harmonics: Real  # (3, angle, LM): Y_LM, and its two tangential derivatives
    angular_weights: Real
    constant: float = 0.0
    linear: Real | float = 0.0

    @classmethod
    def fitted(cls, augmentation: Augmentation, waves: PartialWaves, functional: Functional) -> "OneCentreXC":
        """On few radii, with the energy and the potential of the file's mesh at the occupations of the free atom."""
        lmax, functional = 2 * max(augmentation.degrees), OddExtension(functional)
        true, smooth = (augmentation.radial_pairs(rows) for rows in (waves.all_electron, waves.smooth))
        smooth = smooth + waves.compensation * augmentation.in_xc
        products = np.stack(np.broadcast_arrays(true, smooth), axis=-2) / waves.r**2
        cores = np.array([waves.all_electron_core, waves.smooth_core])
        taus = _pair_taus(augmentation, waves) if functional.uses_tau else None
        core_taus = waves.core_taus if functional.uses_tau else None

        def on(
            r: Real, weights: Real, sampled: Callable[[Real], Real], angles: tuple[Real, Real], lmax: int
        ) -> "OneCentreXC":
            def with_slopes(values: Real, tau: Real | None) -> Real:
                kinds = [values, np.gradient(values, waves.r, axis=-1), *([] if tau is None else [tau])]
                return np.stack(list(map(sampled, kinds)), axis=-3).reshape(*values.shape[:-2], -1)

            return cls(
                functional,
                augmentation.pair_couplings[:, : (lmax + 1) ** 2],
                with_slopes(products[: lmax + 1], None if taus is None else taus[: lmax + 1])[degrees_up_to(lmax)],
                with_slopes(cores, core_taus),
                np.tile(r, 2),
                np.outer([1, -1], weights * r**2).ravel(),
                _harmonics_with_tangents(lmax, angles[0]),
                angles[1],
            )

        radii = RADII_WITH_TAU if functional.uses_tau else RADII
        x = (np.arange(radii) + 0.5) / radii
        r, weights = waves.radius * x**2, 2 * waves.radius * x / radii
        highest = max(l for l, filled in zip(augmentation.degrees, waves.occupations, strict=True) if filled > 0)
        few = on(r, weights, lambda f: resample(waves.r, f, r), lebedev_rule(ANGULAR_DEGREES[highest]), lmax)
        native = on(waves.r, waves.weights, np.asarray, (np.eye(3)[:1], np.array([4 * np.pi])), 0)
        reference = augmentation.spherical(np.diag(waves.occupations))[None, None]
        (wanted, wanted_slope), (energy, slope) = (rule.evaluate(reference, Team()) for rule in (native, few))
        linear = (wanted_slope - slope).ravel()
        return replace(few, constant=wanted - energy - float(linear @ reference.ravel()), linear=linear)

    def evaluate(self, matrices: Real, team: Team) -> tuple[float, Real]:
        """The energy of all the atoms, and its derivative by their matrices."""

        def of_atoms(atoms: slice) -> tuple[float, Real]:
            values = self._at_points(matrices[:, atoms], with_core=True)
            method = differentiate_many if self.functional.uses_tau else differentiate
            energy = method(self.functional, values.reshape(*values.shape[:2], -1))[0].reshape(values.shape[2:])
            return float((self.angular_weights @ energy @ self.radial_weights).sum()), self._from_points(values)

        energies, potentials = zip(*self._over_atoms(of_atoms, matrices.shape[1], team), strict=True)
        correction = self.constant * matrices.shape[1] + float(np.sum(self.linear * matrices))
        return sum(energies) + correction, np.concatenate(potentials, axis=1) + self.linear

    def kernel(self, matrices: Real, changes: Real, team: Team) -> Real:
        def of_atoms(atoms: slice) -> Real:
            values, deltas = self._at_points(matrices[:, atoms], True), self._at_points(changes[:, atoms], False)
            respond(self.functional, *(array.reshape(*array.shape[:2], -1) for array in (values, deltas)))
            return self._from_points(deltas)

        return np.concatenate(self._over_atoms(of_atoms, matrices.shape[1], team), axis=1)

    def _at_points(self, matrices: Real, with_core: bool) -> Real:
        """Shape (spin, component, atom, angle, radius): the density, its gradient in r, θ and φ, and τ, as needed."""
        (spins, atoms, pairs), count = matrices.shape, len(self.r)
        coefficients = (matrices.reshape(-1, pairs) @ self.couplings.reshape(pairs, -1)).reshape(
            -1, *self.products.shape[:2]
        )
        radial = (
            (coefficients.swapaxes(0, 1) @ self.products).swapaxes(0, 1).reshape(spins, atoms, len(self.products), -1)
        )
        if with_core:
            radial[:, :, 0] += np.sqrt(4 * np.pi) / spins * self.core
        values = np.empty((spins, component_count(self.functional), atoms, len(self.angular_weights), count))
        np.matmul(self.harmonics[0], radial[..., :count], out=values[:, 0])
        if self.functional.uses_gradient:
            np.matmul(self.harmonics[0], radial[..., count : 2 * count], out=values[:, 1])
            np.matmul(self.harmonics[1:, None], (radial[..., :count] / self.r)[:, None], out=values[:, 2:TAU])
        if self.functional.uses_tau:
            np.matmul(self.harmonics[0], radial[..., 2 * count :], out=values[:, TAU])
        return values

    def _from_points(self, derivatives: Real) -> Real:
        """The adjoint of ``_at_points``, with the weights of the quadrature."""
        (spins, _, atoms, _, count), weighted = derivatives.shape, self.harmonics.mT * self.angular_weights
        radial = np.zeros((spins, atoms, len(self.products), self.products.shape[2] // count, count))
        radial[..., 0, :] = weighted[0] @ derivatives[:, 0]
        if self.functional.uses_gradient:
            radial[..., 1, :] = weighted[0] @ derivatives[:, 1]
            radial[..., 0, :] += (weighted[1:, None] @ derivatives[:, 2:TAU]).sum(axis=1) / self.r
        if self.functional.uses_tau:
            radial[..., 2, :] = weighted[0] @ derivatives[:, TAU]
        by_atom = (radial * self.radial_weights).reshape(spins * atoms, len(self.products), -1)
        coefficients = (by_atom.swapaxes(0, 1) @ self.products.mT).swapaxes(0, 1).reshape(spins, atoms, -1)
        return coefficients @ self.couplings.reshape(len(self.couplings), -1).T

    def _over_atoms(self, function: Callable[[slice], Result], count: int, team: Team) -> list[Result]:
        step = max(POINTS_AT_ONCE // (len(self.r) * len(self.angular_weights)), 1)
        step = min(step, -(-count // team.ranks.size))
        return team.map_across(function, [slice(start, start + step) for start in range(0, count, step)])


def _pair_taus(augmentation: Augmentation, waves: PartialWaves) -> Real:
    """What multiplies Y_LM in ½ ∇φ_i·∇φ_j, of shape (L, radial pair, true or smooth, radius).

    The tangential gradients of Y_l and Y_l′ have the product ½ [l(l + 1) + l′(l′ + 1) − L(L + 1)] Y_l Y_l′ in each L.
    """
    functions = np.stack([waves.all_electron, waves.smooth], axis=1) / waves.r
    degrees, big_l = np.array(augmentation.degrees), np.arange(2 * max(augmentation.degrees) + 1)
    of_pair = sum((degrees * (degrees + 1))[index] for index in np.triu_indices(len(degrees)))
    tangential = np.subtract.outer(-big_l * (big_l + 1), -of_pair)[..., None, None] / 2
    radial = augmentation.radial_pairs(np.gradient(functions, waves.r, axis=-1))
    return (radial + tangential * augmentation.radial_pairs(functions / waves.r)) / 2


def _harmonics_with_tangents(lmax: int, points: Real) -> Real:
    """Y_LM at points of the unit sphere, and its derivatives along two orthonormal tangents."""
    values = harmonics_up_to(lmax, points)
    first = np.cross(points, [0.36, 0.48, 0.8])  # no point of a rule lies along this axis
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    tangents = np.array([first, np.cross(points, first)])
    return np.concatenate([values.T[None], np.einsum("tpa,amp->tpm", tangents, gradient_matrices(lmax) @ values)])
