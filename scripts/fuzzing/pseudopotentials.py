"""Mutated pseudopotential files. Each must give finite values, or an error that names it."""

import gzip
import random
from collections import defaultdict
from pathlib import Path

import numpy as np

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.files import SUFFIXES, read_pseudopotential
from scripts.fuzzing.mutation import mutate
from tests.pseudo_files import write_cp2k, write_hgh, write_psp8, write_upf

KINDS = ("upf1", "upf2", "psp8", "gth", "hgh", "gzip")


def seed_files(folder: Path, extra: Path | None = None) -> dict[str, list[bytes]]:
    """Valid files, by the parser that they reach. Ours are written to `folder`."""
    silicon, iron, hydrogen = ("Si", "GTH-PADE-q4"), ("Fe", "GTH-PADE-q8"), ("H", "GTH-PBE-q1")
    scratch = folder / "seed"
    seeds = defaultdict(list)
    for entry in (silicon, iron, hydrogen):
        core = entry is silicon
        seeds["upf2"].append(write_upf(scratch, entry, core, mesh="log", orbitals=entry is not hydrogen).read_bytes())
        seeds["upf1"].append(write_upf(scratch, entry, core, mesh="log", version=1).read_bytes())
        seeds["psp8"].append(write_psp8(scratch, entry, core).read_bytes())
        seeds["gth"].append(write_cp2k(scratch, entry).read_bytes())
        seeds["hgh"] += [write_hgh(scratch, entry, pspcod).read_bytes() for pspcod in (3, 10)]
    for path in sorted(extra.iterdir()) if extra else ():
        kind = path.suffix[1:].lower()
        if kind in SUFFIXES:
            content = path.read_bytes()
            seeds[kind + ("2" if b"<UPF" in content else "1") if kind == "upf" else kind].append(content)
    seeds["gzip"] = [gzip.compress(seeds[kind][0], mtime=0) for kind in ("gth", "upf1")]
    return dict(seeds)


def is_read(seeds: list[bytes], rng: random.Random, path: Path) -> bool:
    content = rng.choice(seeds)
    for _ in range(rng.choice((1, 1, 2, 4))):
        content = mutate(content, rng)
    path.write_bytes(content)
    try:
        _use(path)
    except BadInput as error:
        assert path.name in str(error), f"the message does not name the file: {error}"
        return False
    return True


def _use(path: Path) -> None:
    pseudo = read_pseudopotential(path)
    functions = [pseudo.local, pseudo.core, pseudo.atom.density, pseudo.atom.spin_density]
    functions += [projector for channel in pseudo.channels for projector in channel.projectors]
    functions += [orbital.radial for orbital in pseudo.atom.orbitals]
    q = np.linspace(0, 3.9, 5)
    assert all(np.isfinite([f.form_factor(q), f.slope(q)]).all() for f in functions if f is not None)
    assert 0 < pseudo.ecut < np.inf
