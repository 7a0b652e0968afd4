"""The kernel inside the spheres of PAW atoms. Without it, the model would miss most of a d or f shell's repulsion."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.numerics.harmonics import degrees_up_to
from ase_adaptive.numerics.pauli import clipped
from ase_adaptive.numerics.radial import resample
from ase_adaptive.pseudo.augmentation import Augmentation
from ase_adaptive.scf.response.lda_kernel import LEAST_DENSITY, lda_kernel
from ase_adaptive.terms.one_centre import coulomb_in_sphere
from ase_adaptive.xc import get_functional
from ase_adaptive.xc.at_points import respond

# At r ∝ x², for equal steps of x.
RADII = 24


@dataclass(frozen=True, eq=False)
class SphereTables:
    coulomb: Real
    order: Integers  # of the pairs, by their radial pair
    counts: Integers  # of the pairs in each radial pair
    gaunt: Real  # (LM, pair), in that order
    products: Real  # (LM, radial pair, 3 × radius): all-electron, its slope, and smooth
    cores: Real  # likewise
    r: Real
    weights: Real


@lru_cache(maxsize=32)
def sphere_tables(augmentation: Augmentation) -> SphereTables:
    waves = augmentation.waves
    assert waves is not None
    x = (np.arange(RADII) + 0.5) / RADII
    r, degrees = waves.radius * x**2, degrees_up_to(2 * max(augmentation.degrees))

    def sampled(true: Real, smooth: Real) -> Real:
        parts = np.broadcast_arrays(true, np.gradient(true, waves.r, axis=-1), smooth)
        return np.concatenate([resample(waves.r, part, r) for part in parts], axis=-1)

    true, smooth = (augmentation.radial_pairs(rows) for rows in (waves.all_electron, waves.smooth))
    products = sampled(true / waves.r**2, (smooth + waves.compensation * augmentation.in_xc) / waves.r**2)[degrees]
    radial_pair = abs(augmentation.pair_couplings).sum(axis=1).argmax(axis=1)
    order = np.argsort(radial_pair, kind="stable")
    return SphereTables(
        coulomb_in_sphere(augmentation, waves).astype(np.float32),
        order,
        np.bincount(radial_pair),
        np.ascontiguousarray(augmentation.pair_couplings.sum(axis=2)[order].T, np.float32),
        products.astype(np.float32),
        sampled(waves.all_electron_core, waves.smooth_core),
        r,
        2 * waves.radius * x / RADII * r**2,
    )


class SphereKernel:
    """The second derivative of the energy in the spheres, with that of exchange and correlation at the round density.

    PBE stands in for any functional with gradients. The smooth part is taken off with the kernel that the grid has.
    """

    def __init__(self, augmentation: Augmentation, matrices: Real, uses_gradient: bool) -> None:
        self._tables = tables = sphere_tables(augmentation)
        spins, atoms, _ = matrices.shape
        round_part = (matrices @ augmentation.pair_couplings[:, 0]) @ tables.products[0]
        densities = (round_part / np.sqrt(4 * np.pi) + tables.cores / spins).reshape(spins, atoms, 3, RADII)
        rho = np.zeros((spins, 4, atoms * RADII))
        rho[:, :2] = densities[:, :, :2].swapaxes(1, 2).reshape(spins, 2, -1)
        rho[:, 0] = clipped(rho[:, 0], LEAST_DENSITY)
        # All columns of the Hessian at once: by the density, its slope, and a gradient at right angles to that.
        units = np.eye(4 * spins).reshape(spins, 4, spins, 4)[..., :3].repeat(atoms * RADII, axis=-1)
        hessian = units.reshape(spins, 4, -1)
        respond(get_functional("PBE" if uses_gradient else "LDA"), np.tile(rho, 3 * spins), hessian)
        hessian[:, 1:] *= uses_gradient
        hessian = hessian.reshape(spins, 4, spins, 3, atoms, RADII)
        local = np.zeros((spins, 3, spins, 3, atoms, RADII))
        local[:, :2, :, :2], local[:, 2, :, 2] = hessian[:, :2, :, :2], -lda_kernel(densities[:, :, 2])
        size = 3 * spins
        self._local = (
            (local * tables.weights).reshape(size, size, atoms, RADII).transpose(2, 3, 0, 1).astype(np.float32)
        )
        self._sideways = (hessian[:, 2, :, 2] * tables.weights / tables.r**2).transpose(2, 3, 0, 1).astype(np.float32)
        degrees = degrees_up_to(2 * max(augmentation.degrees))
        self._turning = (degrees * (degrees + 1)).astype(np.float32)

    def apply(self, changes: Real) -> Real:
        """Of density matrices with the shape (spin, atom, pair)."""
        tables, (spins, atoms, pairs), changes = self._tables, changes.shape, changes.astype(np.float32)
        coefficients = np.add.reduceat(
            changes.reshape(-1, 1, pairs)[..., tables.order] * tables.gaunt,
            np.cumsum(tables.counts) - tables.counts,
            axis=2,
        )
        radial = (coefficients.swapaxes(0, 1) @ tables.products).reshape(-1, spins, atoms, 3, RADII)
        radial = np.ascontiguousarray(radial.transpose(2, 4, 1, 3, 0)).reshape(atoms, RADII, 3 * spins, -1)
        potentials = self._local @ radial
        # The tangential gradient of a multipole has the mean square L(L + 1) / r².
        potentials[:, :, ::3] += self._sideways @ radial[:, :, ::3] * self._turning
        potentials = potentials.reshape(atoms, RADII, spins, 3, -1).transpose(4, 2, 0, 3, 1)
        coefficients = (potentials.reshape(-1, spins * atoms, 3 * RADII) @ tables.products.mT).swapaxes(0, 1)
        xc = np.empty_like(changes)
        xc.reshape(-1, pairs)[:, tables.order] = np.einsum(
            "rlp,lp->rp", coefficients.repeat(tables.counts, axis=2), tables.gaunt
        )
        return xc + changes.sum(axis=0) @ tables.coulomb
