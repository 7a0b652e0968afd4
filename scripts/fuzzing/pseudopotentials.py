"""Mutated pseudopotential files. Each must give finite values, or an error that names it."""

import gzip
import random
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ase_adaptive.errors import BadInput
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.files import SUFFIXES, read_pseudopotential
from ase_adaptive.runtime.threads import Team
from ase_adaptive.terms.one_centre import one_centre
from ase_adaptive.xc import get_functional
from scripts.fuzzing.mutation import mutate
from tests.augmented_files import GRIDS, gpaw_text, write_paw_upf, write_paw_xml, write_ultrasoft
from tests.pseudo_files import write_cp2k, write_hgh, write_psp8, write_upf

AUGMENTED_KINDS = ("xml", "ultrasoft1", "ultrasoft2", "paw")
KINDS = ("upf1", "upf2", "psp8", "gth", "hgh", "gzip", *AUGMENTED_KINDS)


def seed_files(kind: str, folder: Path, extra: Path | None = None) -> list[bytes]:
    """Valid files that reach one parser. Ours are written to `folder`."""
    if kind == "gzip":
        return [gzip.compress(seed_files(packed, folder)[0], mtime=0) for packed in ("gth", "upf1")]
    own = _augmented_seeds if kind in AUGMENTED_KINDS else _norm_conserving_seeds
    seeds = [path.read_bytes() for path in own(kind, folder / "seed")]
    others = [path for path in (sorted(extra.iterdir()) if extra else ()) if path.suffix[1:].lower() in SUFFIXES]
    return seeds + [path.read_bytes() for path in others if _kind_of(path) == kind]


def _norm_conserving_seeds(kind: str, path: Path) -> Iterator[Path]:
    silicon, iron, hydrogen = ("Si", "GTH-PADE-q4"), ("Fe", "GTH-PADE-q8"), ("H", "GTH-PBE-q1")
    for entry in (silicon, iron, hydrogen):
        core = entry is silicon
        match kind:
            case "upf2":
                yield write_upf(path, entry, core, mesh="log", orbitals=entry is not hydrogen)
            case "upf1":
                yield write_upf(path, entry, core, mesh="log", version=1)
            case "psp8":
                yield write_psp8(path, entry, core)
            case "gth":
                yield write_cp2k(path, entry)
            case "hgh":
                yield from (write_hgh(path, entry, pspcod) for pspcod in (3, 10))


def _augmented_seeds(kind: str, path: Path) -> Iterator[Path]:
    for name in "H", "O":
        match kind:
            case "xml":
                path.write_text(gpaw_text(name))
                yield path
                for shape, grid in zip(("gauss", "sinc", "bessel"), list(GRIDS)[1:4], strict=True):
                    yield write_paw_xml(path, name, shape, grid)
            case "ultrasoft1":
                yield from (write_ultrasoft(path, name, 1, charges) for charges in ("polynomials", "plain"))
            case "ultrasoft2":
                yield from (write_ultrasoft(path, name, 2, form) for form in ("polynomials", "plain", "by degree"))
            case "paw":
                yield write_paw_upf(path, name)


def _kind_of(path: Path) -> str:
    suffix, content = path.suffix[1:].lower(), path.read_bytes()
    if suffix != "upf":
        return suffix
    if b"<PP_PAW" in content:
        return "paw"
    return ("ultrasoft" if b"<PP_QIJ" in content else "upf") + ("2" if b"<UPF" in content else "1")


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
    if pseudo.augmentation:
        functions += [*pseudo.augmentation.projectors, *pseudo.augmentation.radials]
        assert all(np.isfinite(values).all() for values in one_centre_terms(pseudo))
    q = np.linspace(0, 3.9, 5)
    assert all(np.isfinite([f.form_factor(q), f.slope(q)]).all() for f in functions if f is not None)
    assert 0 < pseudo.ecut < np.inf


def one_centre_terms(pseudo: Pseudopotential) -> tuple[float, Real]:
    """The energy inside the sphere of the free atom, and its derivative."""
    assert pseudo.augmentation is not None
    matrices = pseudo.augmentation.spherical(pseudo.atom.matrices[0])[None, None]
    return one_centre(pseudo, get_functional("PBE"), 8.0).evaluate(matrices, Team())
