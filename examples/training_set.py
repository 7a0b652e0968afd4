"""A training set for an interatomic potential: rattled and strained cells of silicon, and the isolated atom.

It takes about a minute. Kill it and start it again, and it goes on where it was.
"""

import ase.db
import numpy as np
from ase.build import bulk

from ase_adaptive import run_batch


def cells(count):
    random = np.random.default_rng(0)  # seeded, so that a second run knows the structures again
    for _ in range(count):
        atoms = bulk("Si")
        atoms.set_cell(atoms.cell @ (np.eye(3) + random.normal(0, 0.02, (3, 3))), scale_atoms=True)
        atoms.rattle(0.1, rng=random)
        atoms.info["config_type"] = "rattled"
        yield atoms


# A coarse mesh keeps this short. Leave kpts out for real work.
run_batch(cells(20), "silicon.db", references=True, export="silicon.xyz", protocol="fast", kpts={"spacing": 0.7})

database = ase.db.connect("silicon.db")
atom = database.get(task="reference").energy
binding = [atom - row.energy / row.natoms for row in database.select(task="run", status="ok")]
print(f"{len(binding)} cells are bound by {min(binding):.2f} to {max(binding):.2f} eV per atom")
