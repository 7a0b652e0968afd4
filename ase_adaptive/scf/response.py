import numpy as np

from ase_adaptive.electrons.density import weighted_density
from ase_adaptive.electrons.smearing import Smearing


def local_density_of_states(model, bands, least=0.01):
    smearing = model.filling.smearing
    if smearing is None:
        return np.zeros((bands.basis.spins, len(bands.basis.grid)), complex)
    smearing = smearing if smearing.width >= least else Smearing(least)
    peak = smearing.peak((bands.eigenvalues - bands.occupations.fermi_levels[:, None, None]) / smearing.width)
    weights = (
        np.where(peak > 1e-3, peak, 0) / smearing.width * bands.basis.kpoints.weights[:, None] * (2 / bands.basis.spins)
    )
    return weighted_density(bands, weights, model.stars)
