from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr

from ase_adaptive.basis.spin import COLLINEAR, UNPOLARISED
from ase_adaptive.crystal.kpoints import listed
from ase_adaptive.crystal.structure import Structure
from ase_adaptive.crystal.symmetry import find_symmetry, no_symmetry
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.pseudo.base import projection_shells
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.hubbard import Hubbard
from ase_adaptive.terms.occupation_matrices import HubbardSite, projection_orbitals
from tests.builders import SKEWED, basis_for, grid_for, pseudos, random_bands

U = 0.2


def site(structure: Structure, atom: int, label: str) -> HubbardSite:
    return HubbardSite(atom, [shell.label for shell in projection_shells(structure.pseudos[atom])].index(label), U)


@pytest.mark.parametrize("spins", [1, 2])
def test_lowdin_orbitals_as_bands_give_dudarevs_energy(spins: int) -> None:
    structure = Structure(SKEWED, np.array([[0.1, 0.2, 0.3], [0.6, 0.5, 0.7]]), pseudos("O", "Ni"))
    nickel = site(structure, 1, "3d")
    basis = basis_for(grid_for(SKEWED, 8.0), 8.0, listed(np.array([[0.1, 0.3, -0.2]])), spins)
    hubbard, functions = (
        Hubbard(structure, no_symmetry(structure), [nickel], basis.spin),
        projection_orbitals(structure),
    )
    left, _, right = np.linalg.svd(functions.rows(basis.spheres[0], np.dtype(complex), Team()), full_matrices=False)
    bands = random_bands(np.random.default_rng(0), basis, len(functions))
    matrices = hubbard.matrices.of_bands(replace(bands, orbitals=dict.fromkeys(basis.blocks, left @ right)))
    f = bands.occupations.fractions[:, 0, (functions.labels[:, :2] == [1, nickel.shell]).all(axis=1)]
    np.testing.assert_allclose(matrices, [2 / spins * np.diag(row).ravel() for row in f], atol=1e-10)
    assert hubbard.evaluate(Fields(None, {"hubbard": matrices})).energy == pytest.approx(
        U / spins * (f * (1 - f)).sum()
    )


@pytest.mark.parametrize(("symbol", "label", "degeneracies"), [("Ni", "3d", [2, 3]), ("Ce", "4f", [1, 3, 3])])
def test_cubic_symmetry_splits_a_shell_as_the_crystal_field_does(symbol: str, label: str, degeneracies: list) -> None:
    atoms = bulk(symbol, "bcc", 4.0, cubic=True)
    atoms.rotate(37, [1, 2, 3], rotate_cell=True)
    structure = Structure(atoms.cell.array / Bohr, atoms.get_scaled_positions(), pseudos(*atoms.symbols))
    symmetry, structure = find_symmetry(structure, atoms.numbers, (8, 8, 8), lambda _: True)
    hubbard = Hubbard(structure, symmetry, [site(structure, atom, label) for atom in (0, 1)], UNPOLARISED)
    noise = np.random.default_rng(0).standard_normal((2, sum(degeneracies), sum(degeneracies)))
    first, second = hubbard.matrices.site_matrices(hubbard.matrices.symmetrised((noise + noise.mT).reshape(1, -1))[0])
    np.testing.assert_allclose(first, second, atol=1e-12)
    assert first.trace() == pytest.approx(np.einsum("sii", noise).sum())
    assert sorted(np.unique(np.linalg.eigvalsh(first).round(8), return_counts=True)[1]) == degeneracies


def test_atomic_matrices_are_polarised_as_far_as_the_shell_allows() -> None:
    structure = Structure(SKEWED, np.array([[0, 0, 0], [0.5, 0.5, 0.5]]), pseudos("Fe", "Fe"))
    hubbard = Hubbard(structure, no_symmetry(structure), [site(structure, atom, "3d") for atom in (0, 1)], COLLINEAR)

    def traces(moments: list[float], spins: int) -> list:
        return [
            [m.trace() for m in hubbard.matrices.site_matrices(row)]
            for row in hubbard.matrices.of_free_atoms(np.array(moments), spins)
        ]

    np.testing.assert_allclose(traces([2, -5], 2), [[4, 1], [2, 5]])
    np.testing.assert_allclose(traces([0, 0], 1), [[6, 6]])
