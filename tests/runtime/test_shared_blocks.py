"""More ranks than k-points and spins, under a real mpiexec, against the same calculation on one rank."""

import json
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from ase_adaptive import AdaptiveDFT
from tests.builders import needs_compiler
from tests.calculations import WHOLE_CALCULATIONS, aluminium, applications, calculator, run_script
from tests.runtime.test_mpi import PREAMBLE, mpiexec  # noqa: F401

pytestmark = WHOLE_CALCULATIONS
VERY_TIGHT = {"energy": 1e-11, "forces": 1e-6, "stress": 1e-7}
# The ranks outnumber the cores, so those that wait must sleep.
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
TOLERANCES = {"energy": 1e-8, "forces": 5e-6, "stress": 5e-7, "levels": 1e-5, "charges": 1e-4, "orbital": 1e-4}


def magnet(**keywords):
    """No symmetry, with spin and U."""
    atoms = Atoms("NH", [(0, 0, 0), (0.3, 0.2, 1.0)], cell=(3.2, 3.4, 3.8), pbc=True, magmoms=(1, 1))
    defaults = {"ecut": 180, "kpts": (1, 1, 1), "hubbard": {"N": {"2p": 3.0}}, "smearing": ("gaussian", 0.2)}
    atoms.calc = calculator(convergence=VERY_TIGHT, **defaults | keywords)
    return atoms


def polar(**keywords):
    """No centre of inversion."""
    atoms = bulk("AlP", "zincblende", a=5.45)
    atoms.positions[0] += 0.04
    atoms.calc = calculator(**{"convergence": VERY_TIGHT, "kpts": (1, 1, 1)} | keywords)
    return atoms


# For each count of ranks: real orbitals by inversion and by time reversal, one group for two spins, and unequal groups.
SYSTEMS = {
    2: lambda: aluminium(kpts=(1, 1, 1), convergence=VERY_TIGHT, threads=2),
    3: lambda: magnet(pseudopotentials="gpaw", xc="PBE"),
    6: lambda: polar(kpts=(3, 1, 1), symmetry=False),
}


def results(atoms):
    calc = atoms.calc
    values = {"stress": atoms.get_stress(), "forces": atoms.get_forces()}
    return values | {
        "energy": atoms.get_potential_energy(force_consistent=True) / len(atoms),
        "levels": calc.get_eigenvalues(),
        "charges": calc.get_lowdin_charges(),
        "orbital": abs(calc.get_pseudo_wave_function(0))[::3, ::3, ::3],
    }


def share(atoms):
    """This rank's part of the plane waves of its first block."""
    bands = atoms.calc._solved.state.bands
    block, rows = next(iter(bands.orbitals.items()))
    return rows.shape[1] / len(bands.basis.whole_spheres[block.k])


def moving(atoms):
    """The work and the results over a short path, whose last step strains the cell."""
    steps = []
    for step in range(3):
        atoms.positions[0] += 0.01
        if step == 2:
            atoms.set_cell(atoms.cell * 1.01, scale_atoms=True)
        steps.append(
            [atoms.get_potential_energy() / len(atoms), atoms.calc.scf_history[0].residual, applications(atoms)]
        )
    return steps


def memory_of_a_large_cell():
    return calculator(kpts=(1, 1, 1), ecut=400, symmetry=False).describe(bulk("Si", cubic=True) * 3)["memory"]


def on_ranks(script, folder, launcher, ranks):
    preamble = PREAMBLE + "from tests.runtime.test_shared_blocks import *\n"
    result = run_script(preamble + script, folder, launcher, "-n", str(ranks), **YIELDING)
    assert result.returncode == 0, result.stdout + result.stderr
    return [json.loads((folder / f"rank{rank}.json").read_text()) for rank in range(ranks)]


@pytest.mark.parametrize("ranks", SYSTEMS)
def test_ranks_that_share_a_block_give_the_serial_results(ranks, mpiexec, tmp_path):  # noqa: F811
    script = f"""
from ase_adaptive.basis import multipole_fields, pointwise
from ase_adaptive.terms import xc
pointwise.POINTS_AT_ONCE = multipole_fields.ENTRIES_AT_ONCE = 1  # so that a tiny grid has pieces for all
points, differentiate = [], xc.differentiate
xc.differentiate = lambda *given, **named: points.append(given[1].shape[-1]) or differentiate(*given, **named)
atoms = SYSTEMS[{ranks}]()
found = results(atoms)
grids = sum(points) / atoms.calc.get_number_of_grid_points().prod()
report(results=found, share=share(atoms), fields=grids / len(atoms.calc.scf_history))
"""
    first, *others = found = on_ranks(script, tmp_path, mpiexec, ranks)
    assert all(other["results"] == first["results"] for other in others)
    assert all(each["share"] < 0.55 and 0 < each["fields"] < 0.9 for each in found)
    expected = results(SYSTEMS[ranks]())
    for name, tolerance in TOLERANCES.items():
        np.testing.assert_allclose(first["results"][name], expected[name], rtol=0, atol=tolerance, err_msg=name)


@needs_compiler
def test_ranks_divide_the_compiled_transforms_of_a_field(mpiexec, tmp_path):  # noqa: F811
    script = """
from mpi4py import MPI
from ase_adaptive.basis import grid as module
from ase_adaptive.basis.pointwise import pointwise
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.threads import Team
from tests.builders import SKEWED, grid_for
grid = grid_for(SKEWED, 5.0, (15, 15, 15))
fields = np.array([grid.to_fourier(values) for values in np.random.default_rng(0).normal(size=(2, *grid.shape))])
function = lambda values: np.sin(values, out=values).sum()
plain, sums = pointwise(grid, fields, True, function, Team())
module.WORTH_COMPILING = 0
divided, parts = pointwise(grid, fields, True, function, Team(ranks=Ranks(MPI.COMM_WORLD)))
report(errors=[abs(divided - plain).max(), abs(sum(parts) - sum(sums))], parts=len(parts))
"""
    for found in on_ranks(script, tmp_path, mpiexec, 3):
        assert max(found["errors"]) < 1e-10 and found["parts"] == 3


def test_a_restart_file_with_orbitals_goes_from_any_count_of_ranks_to_another(mpiexec, tmp_path):  # noqa: F811
    atoms = polar(kpts=(3, 1, 1), symmetry=False)
    atoms.get_potential_energy()
    atoms.calc.write(tmp_path / "1", orbitals=True)
    script = """
from mpi4py import MPI
found = []
for before, ranks in (1, 4), (4, 3):
    some = MPI.COMM_WORLD.Split(world.rank < ranks)
    if world.rank < ranks:
        atoms = AdaptiveDFT(str(before), txt=None, threads=1, communicator=some).get_atoms()
        atoms.calc.write(str(ranks), orbitals=True)
        found.append([atoms.get_stress(), share(atoms)])
    some.Free()
report(found=found)
"""
    for stress, part in on_ranks(script, tmp_path, mpiexec, 4)[0]["found"]:
        # The files have no stress, so this one comes from their orbitals.
        assert part < 0.55 and stress == pytest.approx(atoms.get_stress(), abs=1e-10)
    written, read = (calc._solved.state.bands.orbitals for calc in (atoms.calc, AdaptiveDFT(tmp_path / "3", txt=None)))
    assert written.keys() == read.keys() and all(np.array_equal(written[block], read[block]) for block in read)


def test_warm_starts_bands_and_pickles_on_shared_blocks(mpiexec, tmp_path):  # noqa: F811
    """Batches of two bands make each transposition take several rounds, with a rank that gets none in the last."""
    script = """
import pickle
from ase_adaptive.basis import distribution
distribution.TRANSPOSED_BYTES, distribution.LEAST_BATCH = 0, 2
atoms = polar(txt="log", smearing=None)
steps = moving(atoms)
levels = atoms.calc.fixed_density(kpts=[(0.1, 0.2, 0.3)], nbands=7).get_eigenvalues()
with open(f"pickle{world.rank}", "wb") as file:
    pickle.dump(atoms.calc, file)
atoms.calc.set(kpts=(3, 1, 1), symmetry=False)
finer = atoms.get_potential_energy()
memory = memory_of_a_large_cell()
report(steps=steps, levels=levels, finer=finer, memory=memory)
"""
    first, second = on_ranks(script, tmp_path, mpiexec, 2)
    atoms = polar(smearing=None)  # rounding decides which of many rough empty bands get work
    (energies, residuals, work), expected = np.transpose(first["steps"]), np.transpose(moving(atoms))
    assert first == second and energies == pytest.approx(expected[0], abs=1e-8)
    assert residuals == pytest.approx(expected[1], rel=0.1) and work.sum() < 1.15 * expected[2].sum()
    levels = atoms.calc.fixed_density(kpts=[(0.1, 0.2, 0.3)], nbands=7).get_eigenvalues()
    assert first["levels"] == pytest.approx(levels, abs=1e-5)
    assert "1 block (k-points × spins) over 1 group of 2 ranks" in (tmp_path / "log").read_text(encoding="utf-8")
    assert first["memory"] < 0.7 * memory_of_a_large_cell()
    unpickled = pickle.loads((tmp_path / "pickle1").read_bytes())
    for calc in atoms.calc, unpickled:
        calc.set(kpts=(3, 1, 1), symmetry=False, txt=None)
        assert calc.get_potential_energy(atoms) == pytest.approx(first["finer"], abs=2e-8)
