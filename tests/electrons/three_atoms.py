"""The model on which the eigensolver is compared with dense matrices."""

from contextlib import contextmanager

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ase_adaptive.basis.sphere import Form
from ase_adaptive.parameters import Settings, normalise
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.plan import make_plan
from ase_adaptive.runtime.threads import Team
from tests.builders import SKEWED


@contextmanager
def three_atoms(symbols, form, **keywords):
    """A model whose first k-point has this form, and the potential of its free atoms. The outer atoms must be alike."""
    centre, arm = np.array([0.5, 0.0, 0.5]), np.array([0.31, 0.24, -0.28])
    off_centre = 0 if form is Form.INVERSION else 0.03
    places = [centre + arm, centre + off_centre, centre - arm]
    atoms = Atoms(symbols, scaled_positions=places, cell=SKEWED * Bohr, pbc=True)
    kpts = [[0.5, 0, -0.5]] if form is Form.TIME_REVERSAL else (2, 1, 1)
    plan = make_plan(atoms, Settings.from_mapping(normalise({"kpts": kpts, "smearing": None} | keywords)))
    team = Team()
    with team.working(1):
        model = assemble(plan, team)
        assert model.basis.spheres[0].form is form
        yield model, model.atomic_potential(np.zeros(3))
