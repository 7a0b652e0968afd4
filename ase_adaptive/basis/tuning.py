"""The fastest transforms for a grid: the compiled ones, or else those found by timing and remembered on disk."""

import contextlib
import hashlib
import json
import math
import os
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ase_adaptive.basis.grid import Grid, Shape
from ase_adaptive.basis.sphere import Sphere
from ase_adaptive.basis.transforms import METHODS, LocalPotential, Method, Transforms
from ase_adaptive.errors import BadInput, MissingLibrary
from ase_adaptive.jit import can_compile
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.runtime.files import atomic_write, cache_directory
from ase_adaptive.runtime.machine import processor_name
from ase_adaptive.runtime.threads import Scratch
from ase_adaptive.version import __version__

SWITCH = "ASE_ADAPTIVE_TRANSFORM"
TIMED: tuple[Method, ...] = ("matrix", "hybrid", "fftw")
# Orbitals times grid points. A smaller job ends before its kernels are compiled, or before FFTW is planned and timed.
WORTH_COMPILING, WORTH_TIMING = 1e6, 1e7
# Matrix products need no import and no plan, so FFTW must win by this much.
MARGIN = 1.1


def fastest_transforms(
    grid: Grid, spheres: Sequence[Sphere], shape: Shape, exact_shape: bool, orbitals: int, single: bool, rows: int = 1
) -> Transforms:
    """``orbitals`` is their number at all k-points together, and ``rows`` that of the potential which each feels."""
    made = partial(Transforms, spheres, shape, exact_shape=exact_shape, rows=rows)
    if fixed := os.environ.get(SWITCH, "").lower():
        if fixed not in METHODS:
            raise BadInput(f"{SWITCH} is {fixed!r}; it must be one of {', '.join(METHODS)}, or unset.")
        if fixed == "compiled" and not (can_compile() and _suits_compiled(shape, exact_shape)):
            raise MissingLibrary(
                f"{SWITCH}=compiled needs the llvmlite package, and a grid without large prime factors. Unset it."
            )
        if fixed in ("hybrid", "fftw") and not _has_fftw():
            raise MissingLibrary(f"{SWITCH}={fixed} needs the pyFFTW package: pip install pyfftw, or unset it.")
        return made(fixed)
    if orbitals * math.prod(shape) >= WORTH_COMPILING and can_compile() and _suits_compiled(shape, exact_shape):
        return made("compiled")
    if orbitals * math.prod(shape) < WORTH_TIMING:
        return made("matrix")
    typical = spheres[len(spheres) // 2]
    blas = os.environ.get("OPENBLAS_CORETYPE")
    key = processor_name(), blas, np.__version__, __version__, sorted(shape), exact_shape, typical.form.value, single
    path = cache_directory() / "transforms" / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.json"
    candidates = {method: made(method, measure=True) for method in TIMED}
    method = _recall(path)
    if method is None and not _has_fftw():  # not remembered, since another installation may share the cache
        method = "matrix"
    if method is None:
        seconds = {name: _seconds(transforms, grid, typical, single) for name, transforms in candidates.items()}
        method = min(TIMED, key=lambda name: seconds[name] * (1 if name == "matrix" else MARGIN))
        _remember(path, method)
    return candidates[method]


def _suits_compiled(shape: Shape, exact_shape: bool) -> bool:
    from ase_adaptive.basis.kernels.lines import can_transform, quickest_length

    return all(can_transform(n if exact_shape else quickest_length(n)) for n in shape)


def _has_fftw() -> bool:
    """pyFFTW is installed only where it has a wheel."""
    try:
        import pyfftw  # noqa: F401
    except ImportError:
        return False
    return True


def _seconds(transforms: Transforms, grid: Grid, sphere: Sphere, single: bool) -> float:
    potential, scratch = LocalPotential(transforms, grid, np.ones((transforms.rows, len(grid)), complex)), Scratch()
    rows: Array = np.ones((4, sphere.width), sphere.dtype(single))
    out, times = np.empty_like(rows), []
    for _ in range(4):
        start = time.perf_counter()
        potential.apply(sphere, rows, out, scratch)
        times.append(time.perf_counter() - start)
    return min(times)


def _recall(path: Path) -> Method | None:
    """A missing or damaged entry costs only time."""
    try:
        entry = json.loads(path.read_bytes())
        method = TIMED[TIMED.index(entry["method"])]
        if method != "matrix":
            import pyfftw

            pyfftw.import_wisdom([text.encode() for text in entry["wisdom"]])
    except (ImportError, OSError, ValueError, LookupError, TypeError, AttributeError):
        return None
    return method


def _remember(path: Path, method: Method) -> None:
    import pyfftw

    wisdom = [] if method == "matrix" else [text.decode() for text in pyfftw.export_wisdom()]
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as stream:
            stream.write(json.dumps({"method": method, "wisdom": wisdom}).encode())
