"""Assemble a pseudo-atom from what a file provides and what has to be solved for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_adaptive.errors import BadInput, NumericalFailure
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.radial import BesselTransform, resample
from ase_adaptive.pseudo.atom_solver import RADII, STEP, RadialHamiltonian, State, radial_charge, self_consistent_states
from ase_adaptive.pseudo.base import AtomicOrbital, PseudoAtom, Pseudopotential
from ase_adaptive.pseudo.cutoff import cutoff_from_orbitals
from ase_adaptive.pseudo.elements import LETTERS, Shell, capacity, valence_shells

# A full shell this close to the highest occupied one, such as 3d in copper, can carry a moment in a compound.
FRONTIER_WINDOW = 0.05


@dataclass(frozen=True, eq=False)
class MeshOrbital:
    """u = rR on a radial mesh. Files may give neither a usable label nor the energy."""

    label: str
    l: int
    occupation: float
    energy: float | None
    u: Real


@dataclass(frozen=True, eq=False)
class MeshAtom:
    """Orbitals and `charge` = 4πr²ρ on the mesh `r`, which has the quadrature `weights`."""

    r: Real
    weights: Real
    charge: Real
    orbitals: tuple[MeshOrbital, ...]

    def density(self, charge: Real, electrons: float) -> BesselTransform:
        return BesselTransform(0, self.r, self.weights, charge * electrons / (4 * np.pi * (self.weights @ charge)))

    def radial(self, orbital: MeshOrbital) -> BesselTransform:
        return BesselTransform(orbital.l, self.r, self.weights, self.r * orbital.u / self.norm(orbital))

    def norm(self, orbital: MeshOrbital) -> float:
        return float(np.sqrt(self.weights @ orbital.u**2))


@dataclass(frozen=True, eq=False)
class AtomRecipe:
    """Takes the atom and the cutoff from the file or table where those have them, and derives them otherwise."""

    file_atom: MeshAtom | None = None
    known_cutoff: tuple[float, str] | None = None

    def atom(self, pseudo: Pseudopotential) -> PseudoAtom:
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                return _solved_atom(pseudo) if self.file_atom is None else _completed_atom(pseudo, self.file_atom)
        except (NumericalFailure, FloatingPointError, np.linalg.LinAlgError) as error:
            raise BadInput(
                f"{pseudo.name}: the {pseudo.symbol} atom cannot be solved with this pseudopotential ({error}). The "
                "file is probably damaged: fetch it again, or use another."
            ) from error

    def cutoff(self, pseudo: Pseudopotential) -> tuple[float, str]:
        return self.known_cutoff or (cutoff_from_orbitals(pseudo.atom.orbitals), "from the pseudo-atom")


def _solved_atom(pseudo: Pseudopotential) -> PseudoAtom:
    atom = _on_solver_mesh(self_consistent_states(pseudo, valence_shells(pseudo.symbol, pseudo.valence)))
    return _assemble(pseudo, atom, atom.orbitals, from_file=False)


def _completed_atom(pseudo: Pseudopotential, atom: MeshAtom) -> PseudoAtom:
    """The file's atom. What it lacks, empty shells or energies, comes from one solution in the field of its charge."""
    shells = valence_shells(pseudo.symbol, pseudo.valence)
    of_l = [sorted((o for o in atom.orbitals if o.l == l), key=_innermost_first) for l in range(len(LETTERS))]
    unsettled = [
        l
        for l, given in enumerate(of_l)
        if len(given) < sum(shell.l == l for shell in shells) or any(orbital.energy is None for orbital in given)
    ]
    states: list[State] = []
    if unsettled:
        charge = resample(atom.r, atom.charge / atom.r**2, RADII) * RADII**2 * (atom.r[-1] >= RADII)
        charge *= pseudo.valence / (STEP * charge.sum())
        states = RadialHamiltonian(pseudo, [shell for shell in shells if shell.l in unsettled]).states(charge)
    given, added = [], []
    for l, orbitals in enumerate(of_l):
        solved = [state for state in states if state.shell.l == l]
        for k, orbital in enumerate(orbitals):
            energy = solved[k].energy if orbital.energy is None and k < len(solved) else orbital.energy
            given.append(MeshOrbital(shell_label(orbital, shells, k), l, orbital.occupation, energy, orbital.u))
        added += solved[len(orbitals) :]
    # The file's own occupations already account for the electrons.
    empty = [State(state.shell._replace(occupation=0.0), state.energy, state.u) for state in added]
    return _assemble(pseudo, atom, given, from_file=True, extra=_on_solver_mesh(empty) if empty else None)


def shell_label(orbital: MeshOrbital, shells: Sequence[Shell], below: int) -> str:
    """The file's, if it is usable. Otherwise it follows from the element's shells and those of its l ``below`` it."""
    label, l = orbital.label.lower(), orbital.l
    if re.fullmatch(f"[1-9]{LETTERS[l]}", label):
        return label
    return f"{min((shell.n for shell in shells if shell.l == l), default=l + 1) + below}{LETTERS[l]}"


def _innermost_first(orbital: MeshOrbital) -> int:
    return int(np.argmax(np.abs(orbital.u)))


def _on_solver_mesh(states: Sequence[State]) -> MeshAtom:
    """An empty state that is not bound belongs to the solver's box, not to the atom, and is dropped."""
    orbitals = tuple(
        MeshOrbital(state.shell.label, state.shell.l, state.shell.occupation, state.energy, state.u)
        for state in states
        if state.shell.occupation or state.energy < 0
    )
    return MeshAtom(RADII, np.full(len(RADII), STEP), radial_charge(states), orbitals)


def _assemble(
    pseudo: Pseudopotential,
    atom: MeshAtom,
    own: Sequence[MeshOrbital],
    from_file: bool,
    extra: MeshAtom | None = None,
) -> PseudoAtom:
    orbitals = [AtomicOrbital(o.label, atom.radial(o), o.occupation, o.energy or 0.0, from_file) for o in own]
    if extra is not None:
        orbitals += [AtomicOrbital(o.label, extra.radial(o), 0.0, o.energy or 0.0) for o in extra.orbitals]
    return PseudoAtom(
        density=atom.density(atom.charge, pseudo.valence),
        orbitals=tuple(sorted(orbitals, key=lambda orbital: orbital.energy)),
        spin_density=atom.density(_unpaired_charge(atom, own), 1.0),
    )


def _unpaired_charge(atom: MeshAtom, orbitals: Sequence[MeshOrbital]) -> Real:
    """4πr² times the spin density."""
    counts = zip(orbitals, _unpaired_electrons(orbitals), strict=True)
    return sum((count * (orbital.u / atom.norm(orbital)) ** 2 for orbital, count in counts if count), 0 * atom.r)


def shell_shares(orbitals: Sequence[MeshOrbital], valence: float) -> tuple[Real, Real]:
    """The electrons that each shell gives to the two densities of a ``PseudoAtom``: the whole, and that of the spin."""
    filled, unpaired = np.array([o.occupation for o in orbitals]), np.array(_unpaired_electrons(orbitals))
    return filled * valence / filled.sum(), unpaired / unpaired.sum()


def _unpaired_electrons(orbitals: Sequence[MeshOrbital]) -> list[float]:
    """In each shell, by Hund's rule. The highest shells count even when they are full."""
    unpaired = [max(min(o.occupation, capacity(o.l) - o.occupation), 0.0) for o in orbitals]
    highest = max(orbital.energy or 0.0 for orbital in orbitals if orbital.occupation > 0)

    def is_at_frontier(orbital: MeshOrbital) -> bool:
        is_high = orbital.occupation > 0 and (orbital.energy or 0.0) > highest - FRONTIER_WINDOW
        return is_high and (orbital.l >= 2 or not any(unpaired))

    return [count or float(is_at_frontier(orbital)) for orbital, count in zip(orbitals, unpaired, strict=True)]
