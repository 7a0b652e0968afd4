"""Mutated restart files. Most are packed again, so that the faults get past the checksums of the zip."""

import random
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import CalculatorError
from ase.constraints import FixAtoms

from ase_adaptive import AdaptiveDFT
from ase_adaptive.restart.archive import read_archive, write_archive
from scripts.fuzzing.mutation import mutate, mutate_value
from tests.pseudo_files import write_upf


def seed_files(folder: Path) -> list[Path]:
    """A crystal with U and orbitals, and a magnetic molecule with a pseudopotential file and a constraint."""
    crystal = bulk("Si")
    crystal.calc = AdaptiveDFT(ecut=70, kpts=(2, 1, 1), hubbard={"Si": {"3p": 1.0}}, txt=None, threads=1)
    dimer = Atoms("H2", [(2, 2, 1.5), (2, 2, 2.5)], cell=(4, 4, 4), magmoms=(1, 1), constraint=FixAtoms([0]))
    hydrogen = {"H": write_upf(folder / "H.upf", ("H", "GTH-PBE-q1"), mesh="log")}
    dimer.calc = AdaptiveDFT(ecut=70, pseudopotentials=hydrogen, txt=None, threads=1)
    with warnings.catch_warnings(action="ignore"):
        for atoms, name in (crystal, "crystal"), (dimer, "dimer"):
            atoms.get_potential_energy()
            atoms.calc.write(folder / name, orbitals=atoms is crystal)
    return [folder / "crystal", folder / "dimer"]


def mutate_array(array: np.ndarray, rng: random.Random) -> np.ndarray:
    match rng.randrange(6):
        case 0:
            return array[..., :-1] if array.ndim else array[None]
        case 1:
            return array[: rng.choice((0, 1))] if array.ndim else np.zeros(0)
        case 2:
            return array.real.astype(rng.choice((bool, np.int8, int, np.float32, float, complex)))
        case 3:
            return array.T.copy() if array.ndim > 1 else array * 0
    array = array.copy()
    if array.size:
        awkward = (np.nan, np.inf, 1e30, -1, 0) if array.dtype.kind in "fc" else (0, 1, 100, 127)
        array.flat[rng.randrange(array.size)] = rng.choice(awkward)
    return array


def is_read(seeds: list[Path], rng: random.Random, path: Path) -> bool:
    seed, chance = rng.choice(seeds), rng.random()
    header, arrays = read_archive(seed)
    name = rng.choice(list(arrays))
    if chance < 0.15:
        path.write_bytes(mutate(seed.read_bytes(), rng))
    else:
        if chance < 0.2:
            del arrays[name]
        elif chance < 0.55:
            with np.errstate(all="ignore"):
                arrays[name] = mutate_array(arrays[name], rng)
        else:
            header = mutate_value(header, rng)
        write_archive(path, header, arrays.items())
    try:
        with warnings.catch_warnings(action="ignore"):
            _use(path)
    except CalculatorError:
        return False
    return True


def _use(path: Path) -> None:
    atoms = AdaptiveDFT(restart=path, txt=None, threads=1, maxiter=8, max_memory=0.3).get_atoms()
    calc = atoms.calc
    values = [atoms.get_potential_energy(), atoms.get_forces(), calc.get_pseudo_density(), calc.get_eigenvalues()]
    assert all(np.isfinite(value).all() for value in values) and calc.todict()
