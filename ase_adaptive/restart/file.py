"""What a restart file holds, and the checks on it."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from ase.calculators.calculator import InputError, ReadError
from ase.outputs import Properties

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.electrons.fields import ON_GRID
from ase_adaptive.numerics.arrays import Array
from ase_adaptive.numerics.pauli import VECTOR_ROWS
from ase_adaptive.parameters import DEFAULTS, UNSAVED_KEYWORDS, Settings, is_path, normalise
from ase_adaptive.planning.checks import check_atoms
from ase_adaptive.planning.memory import LEAST_BYTES_PER_POINT
from ase_adaptive.planning.sampling import MAXIMUM_KPOINTS, MeshChoice
from ase_adaptive.restart.archive import Damaged, is_archive, read_archive, write_archive
from ase_adaptive.restart.atoms import decode_atoms, encode_atoms
from ase_adaptive.restart.snapshot import FIELDS, SavedPseudopotential, Snapshot, loaded_pseudopotentials
from ase_adaptive.runtime.machine import memory_limit
from ase_adaptive.runtime.mpi import on_root
from ase_adaptive.version import __version__

FORMAT_VERSION = 1
MAX_GRID_POINTS = 1024**3


@dataclass(frozen=True, eq=False)
class RestartFile:
    snapshot: Snapshot
    resolved: dict[str, Any]
    results: dict[str, Any] = field(default_factory=dict)  # ASE's; none if the SCF was not converged
    band_path: dict[str, Any] | None = None  # kpts, if that is a path
    given: Sequence[str] = ()  # keywords that the user gave, and that would win over another protocol


def write_restart(path: Path, content: RestartFile, basis: Basis) -> None:
    """All ranks call this. The first writes, and takes the orbitals from their owners one block at a time."""
    orbitals = _gathered_orbitals(content.snapshot, basis)

    def write() -> None:
        try:
            header, arrays = _encode(content)
            write_archive(path, header, chain(arrays.items(), orbitals))
        finally:
            _exhaust(orbitals)  # the other ranks go on sending after a failure here

    if basis.ranks.rank:
        _exhaust(orbitals)
    on_root(basis.ranks, write)


def read_restart(path: Path) -> RestartFile:
    """Raises ReadError for all that is not a sound restart file."""
    try:
        if not path.exists():
            raise ReadError(f"The restart file {path} does not exist.")
        if not is_archive(path):
            raise ReadError(
                f"{path} is not a restart file of AdaptiveDFT, or is cut off at its start. Only calc.write(path) and "
                "checkpoint=path make such files. It has been left as it is."
            )
        header, arrays = read_archive(path)
        if header["version"] != FORMAT_VERSION:
            raise ReadError(
                f"{path} has format version {header['version']!r:.20}, and ase_adaptive {__version__} reads version "
                f"{FORMAT_VERSION}. Upgrade ase_adaptive."
            )
        refuse_newer_keywords(header["parameters"], f"{path}", str(header["written_by"]))
        return _decode(header, arrays)
    except ReadError:
        raise
    except PermissionError as error:
        raise ReadError(f"{path} cannot be read: {error.strerror}.") from None
    except Exception as error:  # zipfile, json, numpy and ASE each have their own ways to reject bad data
        cause = str(error) if isinstance(error, Damaged) else f"it is truncated or damaged ({error!r:.300})"
        raise ReadError(f"The restart file {path} cannot be used: {cause}. It has been left as it is.") from error


def refuse_newer_keywords(keywords: Mapping[str, Any], what: str, written_by: str) -> None:
    """A keyword that this release lacks, or a value that only a later one takes, is no sign of damage."""
    try:
        normalise(keywords)
    except InputError as error:
        if keywords.keys() - DEFAULTS.keys() or _release(written_by) > _release(__version__):
            raise ReadError(
                f"{what} was written by a newer release ({written_by:.20}) than ase_adaptive {__version__}, which "
                f"cannot take its keywords. Upgrade ase_adaptive. {error!s:.300}"
            ) from None


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"[0-9]{1,9}", version)[:3]]


def _gathered_orbitals(snapshot: Snapshot, basis: Basis) -> Iterator[tuple[str, Array]]:
    if snapshot.orbital_layout:
        for block in basis.owners:
            rows = basis.whole_rows(block, snapshot.orbitals.get(block), wanted=basis.ranks.rank == 0)
            yield f"orbitals/{block.spin}/{block.k}", rows


def _exhaust(items: Iterator[object]) -> None:
    for _ in items:
        pass


def _encode(content: RestartFile) -> tuple[dict[str, Any], dict[str, Array]]:
    snapshot = content.snapshot
    atoms, atom_arrays = encode_atoms(snapshot.atoms)
    pseudos = list(dict.fromkeys(snapshot.pseudos))
    header = {
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "converged": snapshot.converged,
        "parameters": snapshot.keywords,
        "given": list(content.given),
        "band_path": content.band_path,
        "resolved_parameters": content.resolved,
        "atoms": atoms,
        "pseudopotentials": [{"symbol": p.symbol, "name": p.name, "sha256": p.digest} for p in pseudos],
        "pseudopotential_of_atom": [pseudos.index(pseudo) for pseudo in snapshot.pseudos],
        "mesh": snapshot.mesh and asdict(snapshot.mesh),
        "grid": snapshot.shape,
        "energies": snapshot.energies,
        "minus_ts": snapshot.minus_ts,
        "orbital_layout": snapshot.orbital_layout,
    }
    groups: dict[str, Mapping[str, Any]] = {
        "atoms": atom_arrays,
        "results": content.results,
        "state": snapshot.arrays,
        "pseudopotentials": {str(n): np.frombuffer(p.text.encode(), np.uint8) for n, p in enumerate(pseudos) if p.text},
    }
    return header, {f"{group}/{name}": array for group, arrays in groups.items() for name, array in arrays.items()}


def _decode(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> RestartFile:
    def group(name: str) -> dict[str, Array]:
        return {key.partition("/")[2]: array for key, array in arrays.items() if key.startswith(f"{name}/")}

    shape, mesh = _grid(header["grid"]), header["mesh"] and _mesh(header["mesh"])
    atoms = decode_atoms(header["atoms"], group("atoms"))
    check_atoms(atoms)
    keywords, band_path = normalise(header["parameters"]), normalise({"kpts": header["band_path"]})["kpts"]
    if keywords.keys() & UNSAVED_KEYWORDS:  # a file must not choose where the calculator writes
        raise Damaged(f"it sets {', '.join(sorted(keywords.keys() & UNSAVED_KEYWORDS))}")
    if is_path(Settings.from_mapping(keywords).kpts) or not (band_path is None or is_path(band_path)):
        raise Damaged("it mixes up the sampling and the band path")
    texts = {int(number): array.tobytes().decode() for number, array in group("pseudopotentials").items()}
    pseudos = [
        SavedPseudopotential(entry["symbol"], str(entry["name"]), entry["sha256"], texts.get(number))
        for number, entry in enumerate(header["pseudopotentials"])
    ]
    snapshot = Snapshot(
        atoms,
        keywords,
        tuple(pseudos[number] for number in header["pseudopotential_of_atom"]),
        mesh or None,
        shape,
        bool(header["converged"]),
        {name: float(energy) for name, energy in header["energies"].items()},
        float(header["minus_ts"]),
        group("state"),
        {Block(*map(int, name.split("/"))): rows for name, rows in group("orbitals").items()},
        str(header["orbital_layout"]),
    )
    if [pseudo.symbol for pseudo in loaded_pseudopotentials(snapshot)] != atoms.get_chemical_symbols():
        raise Damaged("its pseudopotentials are not those of its atoms")
    _check_state(snapshot)
    results = {name: array if array.ndim else float(array) for name, array in group("results").items()}
    _check_results(results, len(atoms))
    if not all(np.isfinite(values).all() for values in (*results.values(), *snapshot.energies.values())):
        raise Damaged("its results hold NaN or infinity")
    given = [name for name in keywords if name in header.get("given", ())]
    return RestartFile(
        snapshot, dict(header["resolved_parameters"]), results if snapshot.converged else {}, band_path, given
    )


def _check_results(results: Mapping[str, Any], atoms: int) -> None:
    """ASE's check of the names and shapes, which knows no vector moments."""
    is_vector = np.shape(results.get("magmom", 0)) == (3,) and np.shape(results.get("magmoms", 0)) == (atoms, 3)
    unchecked = ("magmom", "magmoms") if is_vector else ()
    Properties({"natoms": atoms, **{name: value for name, value in results.items() if name not in unchecked}})


def _grid(sizes: Any) -> tuple[int, ...]:
    shape = tuple(normalise({"gpts": list(sizes)})["gpts"])
    if math.prod(shape) > min(MAX_GRID_POINTS, memory_limit() / LEAST_BYTES_PER_POINT):
        raise Damaged(f"its grid, {shape}, is too large")
    return shape


def _mesh(entry: Mapping[str, Any]) -> MeshChoice:
    (a, b, c), (x, y, z) = map(int, entry["size"]), map(float, entry["offset"])
    if min(a, b, c) < 1 or a * b * c > MAXIMUM_KPOINTS or not all(abs(shift) <= 1 for shift in (x, y, z)):
        raise Damaged(f"its mesh, {a}×{b}×{c}, is too large or no mesh at all")
    return MeshChoice((a, b, c), (x, y, z), bool(entry["automatic"]), str(entry["reason"]))


def _check_state(snapshot: Snapshot) -> None:
    arrays, atoms = snapshot.arrays, len(snapshot.atoms)
    (spins, kpoints, bands), waves = arrays["eigenvalues"].shape, len(arrays["miller"])
    rows = VECTOR_ROWS if len(arrays["density"]) == VECTOR_ROWS else spins
    layouts: dict[str, tuple[str, tuple[int, ...]]] = {
        "first_cell": ("f", (3, 3)),
        "miller": ("i", (waves, 3)),
        "bz_to_ibz": ("i", (math.prod(snapshot.mesh.size) if snapshot.mesh else kpoints,)),
        "fermi_levels": ("f", (spins,)),
        **dict.fromkeys(("eigenvalues", "residuals", "occupations"), ("f", (spins, kpoints, bands))),
        **dict.fromkeys(FIELDS, ("c", (rows, waves))),
        **{f"{name}_onsite": ("f", (rows, arrays["v_in_onsite"].shape[1])) for name in FIELDS},
    }
    moments = (atoms, 3) if np.ndim(arrays.get("moments", 0)) > 1 else (atoms,)
    optional = {"moments": moments, "forces": (atoms, 3), "stress": (3, 3), "cleared_gain": (1,)}
    layouts |= {name: ("f", shape) for name, shape in optional.items() if name in arrays}
    on_grid = arrays.keys() & {f"{name}_{kind}" for name in FIELDS for kind in ON_GRID}
    layouts |= dict.fromkeys(sorted(on_grid), ("c", (rows, waves)))
    if "kept_operations" in arrays:
        layouts["kept_operations"] = "i", (min(len(arrays["kept_operations"]), 48 * atoms), 10)
    for name, layout in layouts.items():
        array = arrays[name]
        if (array.dtype.kind, array.shape) != layout or not np.isfinite(array).all():
            raise Damaged(f"its {name} has the wrong shape or type, or holds NaN")
    if (2 * abs(arrays["miller"].astype(float)).max(axis=0) >= snapshot.shape).any():
        raise Damaged("its wave vectors do not fit its grid")
    if arrays["bz_to_ibz"].min() < 0 or arrays["bz_to_ibz"].max() >= kpoints:
        raise Damaged("its mesh refers to k-points that it does not have")
    if snapshot.orbital_layout:
        for block in np.ndindex(spins, kpoints):
            own = snapshot.orbitals[Block(*block)]
            if own.dtype.char not in "fdFD" or own.shape[:-1] != (bands,) or not np.isfinite(own).all():
                raise Damaged("its orbitals have the wrong shape or type, or hold NaN")
