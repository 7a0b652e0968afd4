"""A solution as plain data, and back."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import ReadError

from ase_adaptive.basis.basis import Basis, Block
from ase_adaptive.basis.grid import Shape
from ase_adaptive.electrons.bands import Bands, Electrons
from ase_adaptive.electrons.fields import ON_GRID, Fields
from ase_adaptive.electrons.occupations import Occupations
from ase_adaptive.errors import BadInput
from ase_adaptive.model import Model, State
from ase_adaptive.numerics.arrays import Array, Real
from ase_adaptive.parameters import UNSAVED_KEYWORDS, Settings
from ase_adaptive.planning.assembly import assemble
from ase_adaptive.planning.branch import Branch
from ase_adaptive.planning.choices import KeptChoices
from ase_adaptive.planning.plan import make_plan
from ase_adaptive.planning.sampling import MeshChoice
from ase_adaptive.pseudo import gth_table
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.files import parse_pseudopotential
from ase_adaptive.pseudo.formats.text import Refused
from ase_adaptive.pseudo.library import Request, requests
from ase_adaptive.run.solution import Solution
from ase_adaptive.runtime.threads import Team

FIELDS = ("v_in", "v_out", "v_best", "density")
DERIVED = ("moments", "forces", "stress")


@dataclass(frozen=True)
class SavedPseudopotential:
    symbol: str
    name: str
    digest: str
    text: str | None = field(repr=False)  # None for an entry of the embedded table

    def load(self) -> Pseudopotential:
        """Raises BadInput unless it gives the very pseudopotential that was saved."""
        if self.text is None:
            pseudo = gth_table.table_pseudopotential(gth_table.named_entry(self.symbol, self.name))
        else:
            try:
                pseudo = parse_pseudopotential(self.text.encode(), self.name)
            except Refused as error:
                raise BadInput(f"{self.name}: {error}") from None
        if (pseudo.symbol, pseudo.digest) != (self.symbol, self.digest):
            raise BadInput(f"the pseudopotential {self.name} does not match its checksum")
        return pseudo


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The atoms and keywords are in ASE's units, the rest in Hartree and Bohr. It refers to no model or resource."""

    atoms: Atoms
    keywords: dict[str, Any]  # kpts is the sampling, never a band path
    pseudos: tuple[SavedPseudopotential, ...]  # one for each atom
    mesh: MeshChoice | None  # None for a list of points
    shape: Shape
    converged: bool
    energies: dict[str, float]
    minus_ts: float
    arrays: dict[str, Array]
    orbitals: Mapping[Block, Array]  # of one rank, until they are written
    orbital_layout: str


def take_snapshot(solution: Solution, keywords: Mapping[str, Any], orbitals: bool) -> Snapshot:
    """Computes nothing and needs no other rank. The arrays are shared with the solution."""
    plan, state, basis = solution.plan, solution.state, solution.model.basis
    bands = state.bands
    arrays: dict[str, Array] = {
        "first_cell": plan.choices.first_cell,
        "miller": basis.grid.miller.astype(np.int32),
        "bz_to_ibz": basis.kpoints.representatives,
        "eigenvalues": bands.eigenvalues,
        "residuals": bands.residuals,
        "occupations": bands.occupations.fractions,
        "fermi_levels": bands.occupations.fermi_levels,
        **{name: solution.computed[name] for name in DERIVED if name in solution.computed},
    }
    if plan.branch.operations is not None:
        arrays["kept_operations"] = plan.branch.operations
    if plan.branch.cleared_gain:
        arrays["cleared_gain"] = np.array([plan.branch.cleared_gain])
    for name, flat in zip(FIELDS, (state.v_in, state.v_out, solution.best_potential, state.density), strict=True):
        fields = solution.model.layout.split(flat)
        arrays[name] = fields.smooth
        arrays[f"{name}_onsite"] = np.hstack([np.zeros((basis.spin.densities, 0)), *fields.onsite.values()])
        arrays |= {f"{name}_{kind}": part.view(complex) for kind, part in fields.others.items() if kind in ON_GRID}
    orbitals = orbitals and solution.has_orbitals
    return Snapshot(
        plan.atoms,
        {name: value for name, value in keywords.items() if name not in UNSAVED_KEYWORDS},
        tuple(SavedPseudopotential(p.symbol, p.name, p.digest, p.text) for p in plan.choices.pseudos),
        plan.choices.kpts if isinstance(plan.choices.kpts, MeshChoice) else None,
        plan.choices.shape,
        solution.converged,
        {name: float(energy) for name, energy in state.energies.items()},
        float(bands.occupations.minus_ts),
        arrays,
        dict(bands.orbitals) if orbitals else {},
        _orbital_layout(basis) if orbitals else "",
    )


def loaded_pseudopotentials(snapshot: Snapshot) -> tuple[Pseudopotential, ...]:
    loaded = {saved: saved.load() for saved in set(snapshot.pseudos)}
    return tuple(loaded[saved] for saved in snapshot.pseudos)


def embedded_files(snapshot: Snapshot) -> dict[Request, Pseudopotential]:
    """The saved pseudopotentials, under the sources that the saved keywords name."""
    settings = Settings.from_mapping(snapshot.keywords)
    wanted = requests(snapshot.atoms.get_chemical_symbols(), settings.pseudopotentials, settings.xc)
    return dict(zip(wanted, loaded_pseudopotentials(snapshot), strict=True))


def rebuild(snapshot: Snapshot, team: Team, threads: int, communicator: Any) -> Solution:
    """The solution on these ranks, with no diagonalisation."""
    arrays = snapshot.arrays
    settings = Settings.from_mapping(snapshot.keywords | {"threads": threads, "communicator": communicator})
    kept = KeptChoices(arrays["first_cell"], snapshot.mesh, snapshot.shape)
    try:
        plan = make_plan(snapshot.atoms, settings, kept, embedded_files(snapshot))
    except (ArithmeticError, ValueError) as error:
        raise ReadError(f"The restart file is damaged: its keywords do not fit its atoms ({error}).") from error
    plan = replace(plan, branch=Branch(arrays.get("kept_operations"), float(arrays.get("cleared_gain", [0.0])[0])))
    choices = plan.choices
    mesh = choices.kpts if isinstance(choices.kpts, MeshChoice) else None
    points = math.prod(choices.kpts.size) if isinstance(choices.kpts, MeshChoice) else len(choices.kpts.points)
    _require(choices.shape == snapshot.shape, "grid")
    _require((mesh is None) == (snapshot.mesh is None) and points == len(arrays["bz_to_ibz"]), "k-points")
    _require(choices.spin.channels == len(arrays["eigenvalues"]), "spins")
    _require(choices.spin.densities == len(arrays["density"]), "density")
    _require(choices.moments.shape == arrays.get("moments", choices.moments).shape, "moments")
    model = assemble(plan, team)
    has_orbitals = snapshot.orbital_layout != "" and snapshot.orbital_layout == _orbital_layout(model.basis)
    bands = _bands(snapshot, model.basis, has_orbitals)
    v_in, v_out, v_best, density = (_flat(arrays, name, model) for name in FIELDS)
    electrons = Electrons(bands, model.layout.split(density), model.layout.split(v_in))
    state = State(v_in, v_out, density, electrons, dict(snapshot.energies), 0.0, 0.0, 0)
    computed = {name: arrays[name] for name in DERIVED if name in arrays}
    return Solution(plan, model, state, v_best, snapshot.converged, has_orbitals, computed)


def _bands(snapshot: Snapshot, basis: Basis, has_orbitals: bool) -> Bands:
    """Through the full mesh, since another release may choose other irreducible points."""
    arrays = snapshot.arrays
    saved_k = arrays["bz_to_ibz"][np.unique(basis.kpoints.representatives, return_index=True)[1]]
    eigenvalues, residuals, fractions = (
        arrays[name][:, saved_k] for name in ("eigenvalues", "residuals", "occupations")
    )
    orbitals = {block: snapshot.orbitals[block] for block in basis.blocks} if has_orbitals else {}
    single = basis.single
    if has_orbitals:
        single = any(rows.real.dtype == np.float32 for rows in snapshot.orbitals.values())
    for block, rows in orbitals.items():
        sphere = basis.whole_spheres[block.k]
        _require(rows.shape[1] == sphere.width and np.isrealobj(rows) == sphere.is_real, "orbitals")
    orbitals = {block: basis.spheres[block.k].distribution.own(rows) for block, rows in orbitals.items()}
    occupations = Occupations(fractions, arrays["fermi_levels"], snapshot.minus_ts)
    return Bands(basis, orbitals, eigenvalues, residuals, occupations, single)


def _flat(arrays: Mapping[str, Array], name: str, model: Model) -> Real:
    """By Miller index, since the order of wave vectors of one length depends on the machine."""
    grid, kinds, onsite = model.basis.grid, model.layout.sizes, arrays[f"{name}_onsite"]
    sizes = {kind: size for kind, size in kinds.items() if kind not in ON_GRID}
    _require(onsite.shape[1] == sum(sizes.values()), "on-site matrices")
    _require(all((kind in kinds) == (f"{name}_{kind}" in arrays) for kind in ON_GRID), "fields")
    others = dict(zip(sizes, np.split(onsite, np.cumsum(list(sizes.values()), dtype=int), axis=1), strict=False))
    others |= {
        kind: np.ascontiguousarray(arrays[f"{name}_{kind}"], complex).view(float) for kind in kinds.keys() & ON_GRID
    }
    fields = Fields(arrays[name], {kind: others[kind] for kind in kinds})
    return fields.mapped(lambda part: grid.adopt(part, arrays["miller"], grid.volume)).flat()


def _orbital_layout(basis: Basis) -> str:
    """A checksum of all that gives the coefficients of the orbitals their meaning."""
    digest = hashlib.sha256()
    for sphere in basis.whole_spheres:
        digest.update(sphere.form.value.encode())
        digest.update(np.rint(np.array([sphere.k, sphere.origin]) * 1e9).astype("<i8").tobytes())
        digest.update(sphere.miller.astype("<i2").tobytes())
    return digest.hexdigest()


def _require(consistent: bool, what: str) -> None:
    if not consistent:
        raise ReadError(f"The restart file is damaged: its keywords contradict its {what}. Calculate afresh.")
