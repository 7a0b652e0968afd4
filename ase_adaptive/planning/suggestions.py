"""What ``spinpol="auto"`` and ``ground_state="auto"`` mean for given atoms. Released protocols rely on these rules."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import Atoms

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.parameters import Settings
from ase_adaptive.planning.magnetism import has_own_moments, magnetic_elements
from ase_adaptive.planning.spinors import needs_spinors
from ase_adaptive.planning.vacuum import finite_axes
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.elements import unpaired_by_hund
from ase_adaptive.xc.hybrids import is_hybrid

# Any two of these form a triplet, as O₂ does.
CHALCOGENS = {"O", "S", "Se", "Te"}


def with_suggestions(atoms: Atoms, settings: Settings, pseudos: Sequence[Pseudopotential]) -> tuple[Atoms, Settings]:
    """The atoms with the moments to start from, and the settings with no "auto" left for spin or the ground state."""
    if settings.spinpol == "auto":
        settings = replace(settings, spinpol=None)
        if not has_own_moments(atoms) and settings.fixmagmom is False:
            atoms = atoms.copy()
            atoms.set_initial_magnetic_moments(suggested_moments(atoms, pseudos, settings.charge))
    if settings.ground_state == "auto":
        settings = replace(settings, ground_state=ground_state_matters(atoms, settings))
    return atoms, settings


def suggested_moments(atoms: Atoms, pseudos: Sequence[Pseudopotential], charge: float) -> Real:
    """All parallel, and of high spin, since an SCF loses a moment more easily than it finds one."""
    valences, symbols = np.array([pseudo.valence for pseudo in pseudos]), {pseudo.symbol for pseudo in pseudos}
    is_molecule, magnetic = finite_axes(atoms).all(), magnetic_elements(pseudos, charge)
    if is_molecule and len(atoms) == 1 and not charge:
        return np.array([unpaired_by_hund(pseudos[0].symbol, pseudos[0].valence)])
    if magnetic:
        return np.array([max(unpaired_by_hund(p.symbol, p.valence), 1.0) * (p.symbol in magnetic) for p in pseudos])
    if is_molecule and len(atoms) == 2 and symbols <= CHALCOGENS and not charge:
        return np.ones(2)
    is_radical = is_molecule and round(valences.sum() - charge) % 2
    return valences / valences.sum() if is_radical else np.zeros(len(atoms))


def ground_state_matters(atoms: Atoms, settings: Settings) -> bool:
    """With U, and with spin in a molecule or with a hybrid. Elsewhere a search is rare, and then mostly in vain."""
    if needs_spinors(atoms, settings):
        return False
    symbols = atoms.get_chemical_symbols()
    if any(site.u and (isinstance(site.target, int) or site.target in symbols) for site in settings.hubbard):
        return True
    has_spin = settings.spinpol or settings.fixmagmom or atoms.get_initial_magnetic_moments().any()
    return bool(settings.spinpol is not False and has_spin and (finite_axes(atoms).all() or is_hybrid(settings.xc)))
