"""The optical mode of silicon at Γ from Vibrations, and its phonons at Γ and L from Phonons."""

from tempfile import TemporaryDirectory

import numpy as np
from ase.build import bulk
from ase.phonons import Phonons
from ase.units import invcm
from ase.vibrations import Vibrations

from ase_adaptive import AdaptiveDFT

atoms = bulk("Si", a=5.47)
# Forces are differenced over 0.02 Å, so they need a tighter bound than the protocol's.
atoms.calc = AdaptiveDFT(
    protocol="fast", kpts={"size": (4, 4, 4), "gamma": True}, convergence={"forces": 1e-4}, txt="vibrations.txt"
)

# ASE uses again whatever forces it finds in these folders, even those of other settings.
with TemporaryDirectory() as folder:
    vibrations = Vibrations(atoms, name=f"{folder}/vibrations")
    vibrations.run()
    print("Γ, in cm⁻¹:", np.round(abs(vibrations.get_frequencies())))

    atoms.calc.set(kpts={"size": (2, 4, 4), "gamma": True})  # Phonons does not rescale the mesh for its supercell
    phonons = Phonons(atoms, atoms.calc, supercell=(2, 1, 1), delta=0.01, name=f"{folder}/phonons")
    phonons.run()
    phonons.read(acoustic=True)
    gamma, l_point = phonons.band_structure(np.array([[0, 0, 0], [0.5, 0, 0]]), verbose=False) / invcm
    print("Γ, optical, from Phonons:", np.round(gamma[3:]))
    print("L, in cm⁻¹:", np.round(l_point))
