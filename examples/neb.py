"""The barrier for an atom of aluminium to hop into a vacancy, with a cell, a cutoff and a mesh too small for real work.

With a calculator for each image, each starts from its own last step. One shared calculator needs less memory.
"""

from ase.build import bulk
from ase.mep import NEB
from ase.optimize import BFGS

from ase_adaptive import AdaptiveDFT

KEYWORDS = {"protocol": "fast", "ecut": 250, "kpts": (2, 2, 2), "smearing": ("gaussian", 0.3), "txt": "neb.txt"}

initial = bulk("Al", cubic=True)
vacancy = initial.pop(0).position
final = initial.copy()
final.positions[0] = vacancy

for shared in False, True:
    images = [initial.copy() for _ in range(4)] + [final.copy()]
    band = NEB(images, climb=True, method="improvedtangent", allow_shared_calculator=shared)
    band.interpolate()
    common = AdaptiveDFT(**KEYWORDS)
    for image in images:
        image.calc = common if shared else AdaptiveDFT(**KEYWORDS)
    BFGS(band, logfile=None).run(fmax=0.05)
    energies = [image.get_potential_energy() for image in images]
    print(f"{'One calculator' if shared else 'One for each image'}: {max(energies) - energies[0]:.3f} eV")
