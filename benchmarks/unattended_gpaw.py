"""One cell of unattended.py in GPAW's own Python: the case as JSON on standard input, the result on standard output."""

import json
import sys
import time
from typing import Any

from ase import Atoms
from gpaw import GPAW, PW

# GPAW's Gaussian is Methfessel-Paxton of order 0.
OCCUPATIONS = {
    "gaussian": {"name": "methfessel-paxton", "order": 0},
    "mp": {"name": "methfessel-paxton", "order": 1},
    "fermi-dirac": {"name": "fermi-dirac"},
    "cold": {"name": "marzari-vanderbilt"},
}


def run(atoms: Atoms, parameters: dict[str, Any]) -> dict[str, Any]:
    began, (smearing, width, *_) = time.process_time(), parameters["smearing"]
    atoms.calc = GPAW(
        mode=PW(parameters["ecut"]),
        xc="PBE",
        kpts=parameters["kpts"],
        occupations=OCCUPATIONS[smearing] | {"width": width},
        maxiter=parameters["maxiter"],
        txt=None,
    )
    try:
        atoms.get_forces()
        result = {"count": atoms.calc.get_number_of_iterations(), "error": None}
    except Exception as failure:
        result = {"count": None, "error": f"{type(failure).__name__}: {failure}"}
    return result | {"seconds": time.process_time() - began}


if __name__ == "__main__":
    case = json.load(sys.stdin)
    print(json.dumps(run(Atoms(**case["atoms"]), case["parameters"])))
