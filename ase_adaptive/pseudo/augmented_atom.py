"""The free atom of an ultrasoft or PAW data set, from the orbitals of its file."""

from dataclasses import dataclass, replace

import numpy as np

from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import BesselTransform, resample
from ase_adaptive.pseudo.atom import MeshOrbital, shell_label, shell_shares
from ase_adaptive.pseudo.base import AtomicOrbital, PseudoAtom, Pseudopotential
from ase_adaptive.pseudo.cutoff import cutoff_of_augmented_orbitals
from ase_adaptive.pseudo.elements import capacity, valence_shells
from ase_adaptive.pseudo.tabulated import ATOM_STEP, RadialData

# Even the outer shell of caesium has only 1e-6 of its charge beyond this radius.
ORBITAL_REACH = 25.0


@dataclass(frozen=True, eq=False)
class AugmentedAtom:
    """Its densities hold their augmentation charges, and its orbitals have ⟨χ|S|χ⟩ = 1."""

    data: RadialData
    weighted_projectors: Real  # r p(r) times the weights of the quadrature
    charges: Real  # r² Q⁰_ij
    known_cutoff: tuple[float, str] | None

    def atom(self, pseudo: Pseudopotential) -> PseudoAtom:
        data, points = self.data, self.charges.shape[-1]
        r = np.arange(ATOM_STEP / 2, min(data.r[-1], ORBITAL_REACH), ATOM_STEP)
        weights, degrees = np.full_like(r, ATOM_STEP), np.array([l for l, _ in data.projectors])
        orbitals, matrices, charges = [], [], []
        for orbital in data.orbitals:
            amplitudes = self.weighted_projectors @ orbital.u[:points] * (degrees == orbital.l)
            augmentation = np.pad(amplitudes @ (amplitudes @ self.charges), (0, len(data.r) - points))
            u, charge = resample(data.r, np.array([orbital.u, orbital.u**2 + augmentation]), r)
            if (norm := weights @ charge) > 1e-6:  # converters fill in zeros for the orbitals that they do not have
                # Without energies the shells still need an order: that of hydrogen-like ones of the same size.
                energy = orbital.energy or -(float(weights @ (charge / r) / norm) ** 2) / 2
                orbitals.append(replace(orbital, u=u / np.sqrt(norm), energy=energy))
                matrices.append(np.outer(amplitudes, amplitudes) / norm)
                charges.append(charge / norm)
        if not any(orbital.occupation > 0 for orbital in orbitals):
            raise BadInput(f"{pseudo.name} has no occupied atomic orbital to start from. Use a file that has.")
        orbitals = _neutral(_labelled(orbitals, pseudo), pseudo)
        shares = shell_shares(orbitals, pseudo.valence)
        density, spin_density = (BesselTransform(0, r, weights, share @ charges / (4 * np.pi)) for share in shares)
        shells = [
            AtomicOrbital(o.label, BesselTransform(o.l, r, weights, r * o.u), o.occupation, o.energy or 0.0, True)
            for o in orbitals
        ]
        return PseudoAtom(
            density,
            tuple(sorted(shells, key=lambda shell: shell.energy)),
            spin_density,
            tuple(np.tensordot(share, matrices, axes=1) for share in shares),
        )

    def cutoff(self, pseudo: Pseudopotential) -> tuple[float, str]:
        """JTH's hints suit equations of state from energies, but leave a Pulay stress of several GPa in 3d metals."""
        assert pseudo.augmentation is not None
        if self.known_cutoff and pseudo.augmentation.in_xc:
            return self.known_cutoff
        hint = self.known_cutoff[0] if self.known_cutoff else 0.0
        derived = cutoff_of_augmented_orbitals(pseudo.atom.orbitals, hint)
        return self.known_cutoff if self.known_cutoff and derived == hint else (derived, "from the pseudo-atom")


def _labelled(orbitals: list[MeshOrbital], pseudo: Pseudopotential) -> list[MeshOrbital]:
    shells, result = valence_shells(pseudo.symbol, pseudo.valence), []
    for orbital in orbitals:
        below = sum(o.l == orbital.l and (o.energy or 0.0) < (orbital.energy or 0.0) for o in orbitals)
        result.append(replace(orbital, label=shell_label(orbital, shells, below)))
    return result


def _neutral(orbitals: list[MeshOrbital], pseudo: Pseudopotential) -> list[MeshOrbital]:
    """Many files are made from an ion. Its missing electrons go where the neutral atom has them."""
    wanted = {shell.label: shell.occupation for shell in valence_shells(pseudo.symbol, pseudo.valence)}
    missing, result = pseudo.valence - sum(orbital.occupation for orbital in orbitals), []
    for orbital in orbitals:
        room = min(wanted.get(orbital.label, 0.0), capacity(orbital.l)) - orbital.occupation
        missing -= (added := max(min(missing, room), 0.0))
        result.append(replace(orbital, occupation=orbital.occupation + added))
    return result
