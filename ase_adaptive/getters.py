"""What can be asked of a finished calculation, in eV and Å. No getter starts an SCF. See docs/properties.md."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import CalculatorSetupError, InputError, PropertyNotPresent
from ase.units import Bohr, Hartree

from ase_adaptive.ase_errors import ase_errors
from ase_adaptive.band_view import BandView
from ase_adaptive.basis.basis import Block
from ase_adaptive.choices.electrostatics import vacuum_cuts
from ase_adaptive.dispersion import Correction, dispersion_correction
from ase_adaptive.electrons.bands import Fields
from ase_adaptive.engine import Solution
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.parameters import is_path, normalise
from ase_adaptive.populations import LowdinPopulations, ProjectedDOS, broadened
from ase_adaptive.properties.dipole import dipole_moment
from ase_adaptive.properties.fields import electrostatic_potential, orbital_values, vacuum_levels
from ase_adaptive.terms.hubbard import projection_shells
from ase_adaptive.vacuum import finite_axes

if TYPE_CHECKING:
    from ase.spectrum.band_structure import BandStructure

    from ase_adaptive.fixed_density import FixedDensity

# eV. A larger step across the middle of the vacuum, with no dipole layer there, is a field between the images.
FLAT_VACUUM = 0.005


@dataclass
class _Derived:
    scf: BandView
    path: tuple[Any, BandView] | None = None  # the last that was asked for, after its normalised form
    dispersion: Correction | None = None


# Kept beside the calculator, so that it is freed with the solution and never pickled.
_DERIVED: WeakKeyDictionary[Solution, _Derived] = WeakKeyDictionary()


class DFTGetters(GetOutputsMixin):
    accepts_bandpath_keyword = True

    parameters: Any
    results: dict[str, Any]

    @property
    @abstractmethod
    def _solution(self) -> Solution | None:
        """The converged solution, if there is one."""

    # k-points and bands

    def get_ibz_k_points(self) -> Real:
        return self._view().spectrum.basis.kpoints.points.copy()

    def get_k_point_weights(self) -> Real:
        return self._view().spectrum.basis.kpoints.weights.copy()

    def get_bz_k_points(self) -> Real:
        return self._view().spectrum.basis.kpoints.all_points.copy()

    def get_bz_to_ibz_map(self) -> Integers:
        return self._view().spectrum.basis.kpoints.representatives.copy()

    def get_number_of_bands(self) -> int:
        return self._view().spectrum.count

    def get_number_of_spins(self) -> int:
        return self._solved.model.basis.spins

    def get_number_of_electrons(self) -> float:
        return float(self._solved.model.filling.electrons)

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Real:
        """Ascending, and not shifted by the Fermi level. The first call converges the empty bands."""
        return self._eigenvalues(self._view())[spin, kpt] * Hartree

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Real:
        """Without the weight of the k-point: 0 to 2 without spin, 0 to 1 with it."""
        return self._occupations()[spin, kpt]

    def get_fermi_level(self) -> float:
        """Always that of the SCF's mesh. In an insulator it is the middle of the gap."""
        return self._fermi_levels()[1] * Hartree

    def get_fermi_levels(self) -> Real:
        """For spin up and down. They differ only with ``fixmagmom``."""
        return self._fermi_levels()[0][[0, -1]] * Hartree

    def fixed_density(self, *, kpts: Any = None, nbands: int | None = None, **keywords: Any) -> FixedDensity:
        """A calculator for other k-points or more bands at the converged potential. This one is left as it is."""
        from ase_adaptive.fixed_density import FixedDensity

        return FixedDensity(self._solved, self.parameters, kpts=kpts, nbands=nbands, **keywords)

    def band_structure(self) -> BandStructure:
        """Along ``bandpath``, or the path or points in ``kpts``, or else the usual path of the cell."""
        from ase.spectrum.band_structure import BandStructure, get_band_structure

        view, atoms = self._view(), self._solved.plan.atoms
        if self.parameters["bandpath"] is not None:
            view = self._path_view(self.parameters["bandpath"])
        elif view.path is None:
            if not atoms.pbc.any():
                raise CalculatorSetupError("A band structure needs a periodic axis. Use get_eigenvalues().")
            kpts = self.parameters["kpts"]
            if isinstance(kpts, list) and isinstance(kpts[0], list):
                return get_band_structure(atoms, self)
            view = self._path_view({"path": None})
        return BandStructure(view.path, self._eigenvalues(view) * Hartree, self.get_fermi_level())

    # Projections on the atoms

    def get_projections(self) -> Real:
        """Each band's weight on orthogonalised atomic orbitals, with shape (spin, k, band, atom, l)."""
        view = self._view()
        with self._working():
            return view.weights.copy()

    def get_projected_dos(
        self, width: float = 0.1, window: Sequence[float | None] | None = None, npts: int = 401
    ) -> ProjectedDOS:
        """The arguments are those of ASE's ``DOS``."""
        view = self._view()
        if view.path is not None:
            raise InputError("A band path is no sampling of the zone. Use fixed_density(kpts=...) with a mesh.")
        if not width > 0:
            raise InputError("The projected DOS needs a positive width. ASE's DOS(calc, width=0) gives the total.")
        levels = self._eigenvalues(view) * Hartree - self.get_fermi_level()
        low, high = (None, None) if window is None else window
        low, high = levels.min() - 5 * width if low is None else low, levels.max() + 5 * width if high is None else high
        energies, shares = np.linspace(low, high, npts), self.get_k_point_weights()
        total = [broadened(energies, one, np.broadcast_to(shares[:, None], one.shape), width) for one in levels]
        weights = self.get_projections() * shares[:, None, None, None]
        projected = [broadened(energies, *pair, width) for pair in zip(levels, weights, strict=True)]
        symbols = self._solved.plan.atoms.get_chemical_symbols()
        return ProjectedDOS(energies, symbols, np.array(total), np.array(projected))

    def get_lowdin_populations(self) -> LowdinPopulations:
        """Electrons by spin, atom and l, with ``charges``, ``moments`` and ``spilling``."""
        with self._working() as solution:
            weights = self._derived.scf.weights
        filled = solution.state.bands.weights[..., : weights.shape[2]]
        electrons = np.einsum("skn,sknal->sal", filled, weights)
        spilling = 1 - electrons.sum() / solution.model.filling.electrons
        return LowdinPopulations(electrons, solution.model.structure.charges.copy(), float(spilling))

    def get_lowdin_charges(self) -> Real:
        return self.get_lowdin_populations().charges

    def get_lowdin_moments(self) -> Real:
        return self.get_lowdin_populations().moments

    def get_hubbard_occupations(self) -> dict[tuple[int, str], Real]:
        """From (atom, shell), such as (0, "3d"), to matrices of shape (spin, m, m) with eigenvalues from 0 to 1."""
        model, onsite = self._solved.model, self._solved.state.electrons.density.onsite
        if model.hubbard is None:
            return {}
        by_spin = [model.hubbard.site_matrices(stored * len(onsite) / 2) for stored in onsite]
        return {
            (site.atom, projection_shells(model.structure.pseudos[site.atom])[site.shell].label): np.array(matrices)
            for site, *matrices in zip(model.hubbard.sites, *by_spin, strict=True)
        }

    # Fields on the grid

    def get_number_of_grid_points(self) -> Integers:
        return np.array(self._solved.model.basis.grid.shape)

    def get_pseudo_wave_function(self, band: int = 0, kpt: int = 0, spin: int = 0, pad: bool = True) -> Array:
        """With its Bloch phase and ∫|ψ|² = 1. Real at Γ, and at any k that is half a reciprocal lattice vector."""
        spectrum = self._view().spectrum
        basis = spectrum.basis
        block = Block(_index("spin", spin, basis.spins), _index("kpt", kpt, len(basis.kpoints)))
        with self._working():
            row = spectrum.orbital(block, _index("band", band, spectrum.count))
        return orbital_values(basis.grid, basis.spheres[block.k], row) / Bohr**1.5

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> Real:
        """Valence electrons per Å³, of one spin or of both."""
        density = self._solved.state.electrons.density
        field = density.total if spin is None else self._of_spin(density, spin) * len(density.smooth) / 2
        return self._solved.model.basis.grid.to_real(field) / Bohr**3

    def get_spin_density(self) -> Real:
        """Up minus down, per Å³."""
        return self.get_pseudo_density(0) - self.get_pseudo_density(1)

    def get_effective_potential(self, spin: int = 0, pad: bool = True) -> Real:
        """The local part of the Kohn-Sham potential that the eigenvalues belong to."""
        basis = self._solved.model.basis
        return basis.grid.to_real(self._of_spin(Fields.of(self._solved.state.v_in, basis), spin)) * Hartree

    def get_electrostatic_potential(self) -> Real:
        """As an electron's energy, with the zero of the eigenvalues."""
        with self._working() as solution:
            return solution.model.basis.grid.to_real(electrostatic_potential(solution.model, solution.state)) * Hartree

    def get_vacuum_levels(self) -> Real:
        """The electrostatic potential below and above a slab, along the lattice vector that crosses the vacuum."""
        plan = self._solved.plan
        axes = np.flatnonzero(finite_axes(plan.atoms))
        if plan.choices.dipole_axis is None and len(axes) != 1:
            raise CalculatorSetupError(f"A work function needs a slab, with vacuum along one axis, not {len(axes)}.")
        if plan.settings.charge:
            raise CalculatorSetupError("A charged slab has no vacuum level, and so no work function.")
        axis = int(axes[0]) if plan.choices.dipole_axis is None else plan.choices.dipole_axis
        with self._working() as solution:
            potential = electrostatic_potential(solution.model, solution.state)
        levels = vacuum_levels(solution.model.basis.grid, potential, axis, vacuum_cuts(plan.atoms)[axis]) * Hartree
        if plan.choices.dipole_axis is None and abs(levels[1] - levels[0]) > FLAT_VACUUM:
            warnings.warn(
                "The potential slopes in the vacuum, so these levels are not those of the two surfaces. "
                "Pass electrostatics='dipole'.",
                stacklevel=2,
            )
        return levels

    def get_work_functions(self) -> Real:
        """Of the lower and the upper surface of a slab: the vacuum levels less the Fermi level."""
        return self.get_vacuum_levels() - self.get_fermi_level()

    # The rest

    def get_xc_functional(self) -> str:
        return str(self.parameters["xc"])

    def get_dispersion_energy(self) -> float:
        """The part of the energy that ``dispersion`` adds."""
        correction = self._dispersion()
        return 0.0 if correction is None else correction.energy * Hartree

    def _complete_results(self, solution: Solution, properties: Sequence[str]) -> None:
        """Add to freshly assigned energies, forces and stress what the Kohn-Sham model does not give."""
        results, atoms = self.results, solution.plan.atoms
        if (correction := self._dispersion(solution)) is not None:
            results["energy"] += correction.energy * Hartree
            results["free_energy"] += correction.energy * Hartree
            results["forces"] = results["forces"] + correction.forces * (Hartree / Bohr)
            if "stress" in results:
                results["stress"] = results["stress"] + correction.stress.flat[[0, 4, 8, 5, 2, 1]] * (Hartree / Bohr**3)
        if (open_axes := finite_axes(atoms)).any():
            model, density = solution.model, solution.state.electrons.density.total
            cuts = vacuum_cuts(atoms)
            results["dipole"] = dipole_moment(model.structure, model.basis.grid, density, open_axes, cuts) * Bohr
        results["fermi_level"] = _derived(solution).scf.fermi_levels("fermi_level" in properties)[1] * Hartree
        if {"eigenvalues", "occupations", "ibz_kpoints", "kpoint_weights"}.intersection(properties):
            results.update(self._outputmixin_get_results())

    def _outputmixin_get_results(self) -> Mapping[str, Any]:
        return {
            "fermi_level": self.get_fermi_level(),
            "ibz_kpoints": self.get_ibz_k_points(),
            "kpoint_weights": self.get_k_point_weights(),
            "eigenvalues": self._eigenvalues(self._view()) * Hartree,
            "occupations": self._occupations(),
        }

    @property
    def _solved(self) -> Solution:
        if self._solution is None:
            raise PropertyNotPresent("There is no result yet. Call atoms.get_potential_energy() first.")
        return self._solution

    @property
    def _derived(self) -> _Derived:
        return _derived(self._solved)

    @contextmanager
    def _working(self) -> Iterator[Solution]:
        solution = self._solved
        with ase_errors(), solution.model.basis.team.working(self.parameters["threads"] or solution.plan.threads):
            yield solution

    def _view(self) -> BandView:
        kpts = self.parameters["kpts"]
        return self._path_view(kpts) if is_path(kpts) else self._derived.scf

    def _path_view(self, path: Any) -> BandView:
        derived, path = self._derived, normalise({"kpts": path})["kpts"] if hasattr(path, "kpts") else path
        if derived.path is None or derived.path[0] != (path, self.parameters["nbands"]):
            with ase_errors():
                view = BandView(self._solved, path, self.parameters["nbands"])
            derived.path = (path, self.parameters["nbands"]), view
        return derived.path[1]

    def _eigenvalues(self, view: BandView) -> Real:
        if not view.spectrum.is_solved:  # ASE asks once for each k-point, and starting threads takes a while
            with self._working():
                return view.spectrum.eigenvalues
        return view.spectrum.eigenvalues

    def _occupations(self) -> Real:
        view = self._view()
        if not view.on_scf_points:
            self._eigenvalues(view)
        fractions = view.fractions(lambda: self._fermi_levels()[0])
        return fractions * (2 / len(fractions))

    def _fermi_levels(self) -> tuple[Real, float]:
        view = self._derived.scf
        if view.has_gap:
            self._eigenvalues(view)
        levels = view.fermi_levels()
        if "fermi_level" in self.results:
            self.results["fermi_level"] = levels[1] * Hartree
        return levels

    def _dispersion(self, solution: Solution | None = None) -> Correction | None:
        solution = solution or self._solved
        plan, derived = solution.plan, _derived(solution)
        settings = plan.settings
        if settings.dispersion is not None and derived.dispersion is None:
            with ase_errors():
                mine = dispersion_correction(
                    settings.dispersion, settings.xc, plan.atoms, settings.charge, plan.threads
                )
            derived.dispersion = plan.ranks.broadcast(mine)  # threaded sums differ in the last bit
        return derived.dispersion

    @staticmethod
    def _of_spin(fields: Fields, spin: int) -> Array:
        return fields.smooth[[0, -1][_index("spin", spin, 2)]]


def _derived(solution: Solution) -> _Derived:
    if solution not in _DERIVED:
        _DERIVED[solution] = _Derived(BandView(solution))
    return _DERIVED[solution]


def _index(name: str, value: int, count: int) -> int:
    if not -count <= value < count:
        raise IndexError(f"{name}={value} is out of range: it runs from 0 to {count - 1}.")
    return int(value) % count
