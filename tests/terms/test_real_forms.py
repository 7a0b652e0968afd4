"""Real orbitals give, term by term, what the same orbitals give as complex plane waves."""

from dataclasses import replace

import numpy as np
import pytest

from ase_adaptive.basis.atomic_fields import Sites
from ase_adaptive.basis.sphere import Form
from ase_adaptive.crystal.kpoints import listed
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import find_symmetry, no_symmetry
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.occupations import Filling
from ase_adaptive.electrons.overlap import Overlap
from ase_adaptive.model import Model
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.pseudo.base import projection_shells
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.hubbard import Hubbard
from ase_adaptive.terms.occupation_matrices import HubbardSite
from ase_adaptive.xc import get_functional
from tests.builders import SKEWED, basis_for, grid_for, normalised, pseudos, random_bands

ECUT = 5.0
KPOINTS = {Form.INVERSION: [[0.21, -0.13, 0.37], [0.5, 0, 0]], Form.TIME_REVERSAL: [[0, 0, 0], [0.5, 0, -0.5]]}


@pytest.mark.parametrize("augmented", [False, True], ids=["norm-conserving", "all kinds"])
@pytest.mark.parametrize("form", KPOINTS)
def test_real_form_matches_the_complex_one(form: Form, augmented: bool, team: Team, augmented_source) -> None:
    source = {"Ba": "gth", "O": augmented_source("O upf"), "Ni": "gpaw"} if augmented else "gth"
    grid = grid_for(SKEWED, ECUT, (11, 13, 13))
    centre = np.array([3, 5, 0]) / grid.shape / 2
    first, second = np.array([0.21, 0.33, -0.12]), np.array([-0.17, 0.24, 0.36])
    positions = centre + np.array([first, second, [0.5, 0, 0.5], 1 - second, -first])
    structure = Structure(SKEWED, positions, pseudos("Ba", "O", "Ni", "O", "Ba", source=source))
    symmetry, structure = find_symmetry(structure, structure.pseudos, grid.shape, lambda _: True)
    assert len(symmetry) == 2
    hubbard = [
        HubbardSite(atom, [shell.label for shell in projection_shells(structure.pseudos[atom])].index(label), 0.2)
        for atom, label in [(1, "2p"), (2, "3d"), (3, "2p")]
    ]
    symmetry = symmetry if form is Form.INVERSION else no_symmetry(structure)
    real = basis_for(grid, ECUT, listed(np.array(KPOINTS[form], float)), 2, symmetry.inversion_centre, team)
    assert {sphere.form for sphere in real.spheres} == {form}
    plain = replace(real, inversion_centre=None)
    vars(plain)["spheres"] = [sphere.as_complex() for sphere in real.spheres]
    bands = random_bands(np.random.default_rng(0), real, 5)
    bands = replace(normalised(bands, Overlap(structure)), eigenvalues=bands.occupations.fractions - 2)
    waves = {block: real.spheres[block.k].to_plane_waves(rows) for block, rows in bands.orbitals.items()}

    def results(bands: Bands, symmetrise: bool) -> dict[str, Array]:
        group = symmetry if symmetrise else no_symmetry(structure)
        model = Model(
            Sites(grid, structure),
            group,
            bands.basis,
            Filling(1, None),
            get_functional("PBE"),
            1,
            [Hubbard(structure, group, hubbard, real.spin)],
        )
        density = model.density(bands)
        electrons = Electrons(bands, density, model.layout.split(model.potential(density)))
        found = {"density": electrons.density.flat()}
        for term in model.terms:
            found[f"{term.name} energy"] = term.evaluate(electrons.density).energy + term.orbital_energy(bands)
            found[f"{term.name} forces"] = group.average_vectors(np.zeros((5, 3)) + term.forces(electrons))
            found[f"{term.name} stress"] = group.average_tensor(np.zeros((3, 3)) + term.stress(electrons))
        solver = model.solver(model.potential(electrons.density))
        for block, rows in bands.orbitals.items():
            images = np.empty_like(rows)
            solver.hamiltonian(block, team).apply(rows, images)
            found[f"H {block}"] = bands.basis.spheres[block.k].to_plane_waves(images)
        return found

    expected, found = results(replace(bands, basis=plain, orbitals=waves), False), results(bands, True)
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, atol=1e-10, rtol=0, err_msg=name)
    assert min(abs(expected[f"{name} forces"]).max() for name in ("Hubbard U", "nonlocal pseudopotential")) > 1e-4
