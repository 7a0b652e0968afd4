"""Ultrasoft and PAW data sets, from their values on a radial mesh."""

from dataclasses import dataclass

import numpy as np

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import BesselTransform, resample, simpson_weights
from ase_adaptive.pseudo.augmentation import Augmentation, PartialWaves
from ase_adaptive.pseudo.augmented_atom import AugmentedAtom
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.cutoff import cutoff_of_core_density
from ase_adaptive.pseudo.elements import capacity
from ase_adaptive.pseudo.formats.text import BeyondLimits, Malformed, Refused
from ase_adaptive.pseudo.tabulated import (
    FAR_COULOMB_RADIUS,
    WIDTHS_TO_COULOMB,
    RadialData,
    check_mesh,
    short_ranged_local,
)

# The Q^L_ij of one L are nearly dependent. Combinations that are smaller than the largest by this much are left out.
# The monopole meets the whole depth of the potential, and so needs more digits.
LEAST_SINGULAR_VALUE, LEAST_FOR_MONOPOLE = 1e-5, 1e-9
# A projector ends where it has fallen to this share of its peak.
PROJECTOR_EDGE = 0.01
# Ultrasoft and PAW files for pw.x are made for a density cutoff of about this many times the orbitals'.
USUAL_DENSITY_OVER_ECUT = 8.0
# In atomic units. Published functions stay below 1e4 and core densities below 1e8. Far larger ones overflow later.
LARGEST_VALUE, SMALLEST_RADIUS = 1e7, 1e-12


@dataclass(frozen=True, eq=False)
class AugmentedData:
    """A file's content, in Hartree and Bohr."""

    radial: RadialData
    charges: Real  # r² Q^L of shape (L, radial pair, point), as far as the projectors are integrated
    in_xc: bool
    waves: PartialWaves | None = None


def augmented_pseudopotential(
    data: AugmentedData, name: str, digest: str, cutoff: tuple[float, str] | None, density_over_ecut: float | None
) -> Pseudopotential:
    """The last two are the hints of a table, if the file is from one."""
    radial, r = data.radial, data.radial.r
    check_mesh(r, radial.dr_di)
    _check_sizes(data)
    # As in pw.x, the local potential and the core charge end at an odd point near 10 bohr.
    end = (min(int(np.searchsorted(r, FAR_COULOMB_RADIUS, side="right")) + 1, len(r)) + 1) // 2 * 2 - 1
    end = end if end <= len(r) else end - 2
    weights = np.pad(simpson_weights(radial.dr_di[:end]), (0, len(r) - end))
    width = min(r[-1], 6.0) / WIDTHS_TO_COULOMB

    points = data.charges.shape[-1]
    if points < 4 or r[points - 1] > FAR_COULOMB_RADIUS:
        raise Malformed(f"its augmentation sphere has a radius of {r[points - 1]:.3g} bohr")
    inner = simpson_weights(radial.dr_di[:points])
    projectors = np.array(
        [np.pad(values[:points], (0, max(points - len(values), 0))) for _, values in radial.projectors]
    )
    degrees = np.array([l for l, _ in radial.projectors])
    charges = np.zeros((len(degrees), len(degrees), points))
    charges[np.triu_indices(len(degrees))] = charges.swapaxes(0, 1)[np.triu_indices(len(degrees))] = data.charges[0]
    charges *= (degrees[:, None] == degrees)[..., None]
    least = _least_overlap(projectors, degrees, charges @ inner, inner)
    # SSSP has tested two such files in pw.x, whose eigensolver keeps to orbitals of positive norm, as ours does.
    if least <= 0 and not (data.in_xc and cutoff):
        raise Refused(
            f"its overlap operator is indefinite (the least eigenvalue is {least:.3f}), so an orbital can have a "
            f"negative norm. Take {radial.symbol} from another table, as in "
            f"pseudopotentials={{'{radial.symbol}': 'gpaw', ...}}."
        )
    radials, coefficients = _principal_functions(data.charges, degrees, r[:points], inner)
    peaks = abs(projectors).max(axis=1, keepdims=True)
    edge = np.flatnonzero((abs(projectors) > PROJECTOR_EDGE * peaks).any(axis=0))[-1]
    augmentation = Augmentation(
        projectors=tuple(
            BesselTransform(l, r[:points], inner, r[:points] * p)
            for l, p in zip(degrees.tolist(), projectors, strict=True)
        ),
        coupling=(radial.coupling + radial.coupling.T) / 2,
        radials=radials,
        coefficients=coefficients,
        radius=float(r[edge]),
        in_xc=data.in_xc,
        waves=data.waves,
    )
    core = None if radial.core is None else BesselTransform(0, r, weights, r**2 * radial.core)
    core_tau = None
    if (waves := data.waves) and waves.core_taus is not None and waves.core_taus[1].any():
        core_tau = BesselTransform(
            0, r, weights, r**2 * resample(waves.r, waves.core_taus[1], np.minimum(r, waves.r[-1]))
        )
    return Pseudopotential(
        symbol=radial.symbol,
        name=name,
        digest=digest,
        valence=radial.valence,
        functional=radial.functional,
        local=short_ranged_local(radial, weights, width, [r[end - 1]]),
        local_width=float(width),
        channels=(),
        core=core,
        source=AugmentedAtom(radial, projectors * inner, charges, cutoff),
        tabulated=data.in_xc,
        augmentation=augmentation,
        # Without its compensation charge in exchange and correlation, a data set needs no finer grid.
        density_over_ecut=max(density_over_ecut or USUAL_DENSITY_OVER_ECUT, 4.0) if data.in_xc else 4.0,
        least_ecut_density=0.0 if core is None or data.in_xc else cutoff_of_core_density(core),
        core_tau=core_tau,
    )


def _check_sizes(data: AugmentedData) -> None:
    radial = data.radial
    shells = [(orbital.l, orbital.occupation) for orbital in radial.orbitals]
    parts = {
        "projectors": [values for _, values in radial.projectors],
        "augmentation charges": [data.charges],
        "potentials": [radial.coupling, radial.local],
        "core densities": [] if radial.core is None else [radial.core],
    }
    if waves := data.waves:
        if waves.r[0] < SMALLEST_RADIUS:
            raise BeyondLimits(f"its radial mesh has a point at {waves.r[0]:g} bohr, below {SMALLEST_RADIUS:g}")
        if not waves.occupations.any():
            raise Malformed("none of its states is occupied")
        shells += zip((l for l, _ in radial.projectors), waves.occupations, strict=True)
        parts["partial waves"] = [waves.all_electron / waves.r, waves.smooth / waves.r]
        parts["augmentation charges"].append(waves.compensation / waves.r**2)
        parts["core densities"].append(np.sqrt(abs(waves.all_electron_core)))
    for name, arrays in parts.items():
        if any(abs(values).max() > LARGEST_VALUE for values in arrays):
            raise Malformed(f"its {name} hold a value far beyond that of any atom")
    for l, electrons in shells:
        if electrons > capacity(l) + 0.01:
            raise Malformed(f"it has {electrons:g} electrons in a shell with l = {l}")


def _least_overlap(projectors: Real, degrees: Real, overlap: Real, weights: Real) -> float:
    """The eigenvalues of S are 1 plus those of q ⟨p|p⟩."""
    if not abs(projectors).max(axis=1).all():
        raise Malformed("one of its projectors is zero")
    if not overlap.any():
        raise Malformed("its augmentation charges are zero")
    gram = (projectors * weights) @ projectors.T * (degrees[:, None] == degrees)
    return 1 + float(np.linalg.eigvals(overlap @ gram).real.min())


def _principal_functions(
    charges: Real, degrees: Real, r: Real, weights: Real
) -> tuple[tuple[BesselTransform, ...], Real]:
    """The few radial functions that span the Q^L_ij of each L, by singular values, and their coefficients."""
    a, b = (degrees[index] for index in np.triu_indices(len(degrees)))
    radials, coefficients = [], []
    metric = np.sqrt(weights) / np.maximum(r, 0.1)
    largest = np.linalg.norm(charges * metric, axis=-1).max()
    for l, functions in enumerate(charges):
        functions = functions * ((abs(a - b) <= l) & (l <= a + b) & ((a + b + l) % 2 == 0))[:, None]
        directions, sizes, _ = np.linalg.svd(functions * metric, full_matrices=False)
        for direction in directions.T[sizes > largest * (LEAST_SINGULAR_VALUE if l else LEAST_FOR_MONOPOLE)]:
            radials.append(BesselTransform(l, r, weights, direction @ functions))
            coefficients.append(direction)
    return tuple(radials), np.array(coefficients)
