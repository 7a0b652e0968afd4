"""One case of spin_orbit.py in GPAW's own Python. JSON goes in; the levels at a point and the electrons come out."""

import json
import sys

from ase import Atoms
from gpaw import GPAW, PW
from gpaw.spinorbit import soc_eigenstates

# GPAW couples only the scalar bands that it has computed, so it gets many.
EMPTY_BANDS = 30

case = json.load(sys.stdin)
calc = GPAW(mode=PW(case["ecut"]), xc="PBE", kpts=case["kpts"], txt=None)
Atoms(**case["atoms"], calculator=calc).get_potential_energy()
electrons = calc.get_number_of_electrons()
count = round(electrons / 2) + EMPTY_BANDS
bands = calc.fixed_density(kpts=[case["point"]], symmetry="off", nbands=count, convergence={"bands": -5}, txt=None)
print(json.dumps([soc_eigenstates(bands).eigenvalues()[0].tolist(), electrons]))
