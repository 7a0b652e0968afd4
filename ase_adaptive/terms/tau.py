"""The kinetic energy density of the smooth orbitals, τ = ½ Σ f |∇ψ|², as a component of the mixed vector."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.basis.atomic_fields import AtomicField, Sites
from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.stars import Stars
from ase_adaptive.basis.transforms import LocalPotential, derivatives
from ase_adaptive.electrons.bands import Bands
from ase_adaptive.electrons.density import orbital_squares
from ase_adaptive.electrons.fields import TAU
from ase_adaptive.numerics.arrays import Array, Complex, Real
from ase_adaptive.numerics.pauli import by_axis, density_rows
from ase_adaptive.numerics.special import erfc
from ase_adaptive.pseudo.atom_tau import atom_tau
from ase_adaptive.pseudo.base import RadialFunction
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.base import sum_over_blocks

# The stress holds four copies of so many orbitals.
ROWS_AT_ONCE = 32
# The transform of a core's τ is halved at this share of the grid's largest wave number, so many widths before it.
TAPER_MIDDLE, TAPER_WIDTHS = 0.75, 2.7


class KineticEnergyDensity:
    """Its arrays are fields of the grid, seen as real numbers."""

    name = TAU

    def __init__(self, sites: Sites, stars: Stars) -> None:
        self._sites, self._stars, self.size = sites, stars, 2 * len(sites.grid)
        self.of_atoms = AtomicField(sites, lambda pseudo: atom_tau(pseudo).total)

    def of_atomic_spins(self, moments: Real) -> AtomicField:
        return AtomicField(self._sites, lambda pseudo: atom_tau(pseudo).spin, moments)

    def of_bands(self, bands: Bands) -> Real:
        return orbital_squares(bands, bands.weights / 2, self._stars, of_gradients=True).view(float)

    def of_free_atoms(self, moments: Real, rows: int) -> Real:
        spins = [self.of_atomic_spins(along).field for along in by_axis(moments, rows)]
        return density_rows(self.of_atoms.field, np.reshape(spins, (rows - 1, self.size // 2))).view(float)

    def symmetrised(self, values: Real) -> Real:
        return self._stars.symmetrised(values.view(complex)).view(float)

    def model_screening(self, potential: Real) -> Real:
        return np.zeros_like(potential)

    def model_kernel(self, change: Real) -> Real:
        return np.zeros_like(change)


@dataclass(frozen=True)
class Tapered:
    """A spherical function whose transform ends smoothly at the wave number ``end``."""

    radial: RadialFunction
    end: float
    l: int = 0

    def form_factor(self, q: Real) -> Real:
        return self.radial.form_factor(q) * self._window(q)[0]

    def slope(self, q: Real) -> Real:
        window, d_window = self._window(q)
        return self.radial.slope(q) * window + self.radial.form_factor(q) * d_window

    def _window(self, q: Real) -> tuple[Real, Real]:
        """½ erfc((q² − q₀²) / w), whose ringing dies like a Gaussian, and its derivative by q²."""
        middle = (TAPER_MIDDLE * self.end) ** 2
        width = (self.end**2 - middle) / TAPER_WIDTHS
        x = (q * q - middle) / width
        return erfc(x) / 2, -np.exp(-x * x) / (np.sqrt(np.pi) * width)


def core_tau(sites: Sites) -> AtomicField:
    """Simply cut off, its series would ring through the vacuum, outweigh the orbitals' τ there, and make α noise."""
    return AtomicField(sites, lambda pseudo: pseudo.core_tau and Tapered(pseudo.core_tau, sites.grid.radius))


def gradient_tensor(bands: Bands, potential: Complex) -> Real:
    """Σ f Re ⟨∂_a ψ| v |∂_b ψ⟩, for the potential v of τ. A strain lowers ∫ v τ by this, beside diluting τ."""
    basis, grid = bands.basis, bands.basis.product_grid
    local = [LocalPotential(basis.transforms, grid, field[: len(grid)], basis.team) for field in potential]

    def of_block(block: Block, sphere: Sphere, orbitals: Array, weights: Real, team: Team) -> Real:
        def of_rows(start: int) -> Real:
            some, total = slice(start, start + ROWS_AT_ONCE), np.zeros((3, 3))
            gradient, result = list(derivatives(sphere, orbitals[some])), np.empty_like(orbitals[some])
            for a, rows in enumerate(gradient):
                if sphere.distribution.is_divided:
                    local[block.spin].apply_divided(sphere, rows, result, team)
                else:
                    local[block.spin].apply(sphere, rows, result, team.scratch)
                total[a] = [weights[some] @ np.vecdot(other, result).real for other in gradient]
            return total

        starts = range(0, len(orbitals), ROWS_AT_ONCE)
        # A group's messages must stay in order.
        parts = map(of_rows, starts) if sphere.distribution.is_divided else team.map(of_rows, starts)
        return sphere.distribution.sum(sum(parts, np.zeros((3, 3))))

    return sum_over_blocks(bands, (3, 3), of_block)
