"""What can be asked of a finished calculation, in eV and Å. No getter starts an SCF. See docs/properties.md."""

from __future__ import annotations

import math
import sys
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import CalculatorSetupError, InputError, PropertyNotPresent
from ase.units import Bohr, Hartree

from ase_adaptive.basis.basis import Block
from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.calculator.band_view import BandView
from ase_adaptive.calculator.derived import Derived
from ase_adaptive.calculator.populations import LowdinPopulations, ProjectedDOS, broadened, checked_index
from ase_adaptive.crystal.kpoints import KPoints
from ase_adaptive.crystal.structure import nearest_image
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.parameters import is_path, normalise
from ase_adaptive.planning.plan import memory_allowance
from ase_adaptive.planning.vacuum import cut_axes, vacuum_cuts
from ase_adaptive.properties.all_electron import BYTES_PER_POINT, all_electron_density
from ase_adaptive.properties.fields import electrostatic_potential, orbital_values, vacuum_levels
from ase_adaptive.run.solution import Solution
from ase_adaptive.terms.hubbard import Hubbard
from ase_adaptive.warnings import ReducedKPointsWarning, SlopingVacuumWarning

if TYPE_CHECKING:
    from ase.spectrum.band_structure import BandStructure

    from ase_adaptive.calculator.fixed_density import FixedDensity

# eV. A larger step across the middle of the vacuum, with no dipole layer there, is a field between the images.
FLAT_VACUUM = 0.005


class DFTGetters(GetOutputsMixin):
    """Shared by ``AdaptiveDFT`` and ``FixedDensity``."""

    accepts_bandpath_keyword = True
    parameters: Any
    results: dict[str, Any]

    def fixed_density(self, *, kpts: Any = None, nbands: int | None = None, **keywords: Any) -> FixedDensity:
        """A calculator at the converged potential, for other k-points, more bands or ``spinorbit=True``.

        This one is left as it is.
        """
        from ase_adaptive.calculator.fixed_density import FixedDensity

        return FixedDensity(self._derived, self.parameters, kpts=kpts, nbands=nbands, **keywords)

    def get_xc_functional(self) -> str:
        return str(self.parameters["xc"])

    def get_dispersion_energy(self) -> float:
        """The part of the energy that ``dispersion`` adds."""
        with self._working():
            correction = self._derived.dispersion
        return 0.0 if correction is None else correction.energy * Hartree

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
        return self._solved.model.basis.spin.channels

    def get_number_of_electrons(self) -> float:
        return float(self._solved.model.filling.electrons)

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Real:
        """Ascending, and not shifted by the Fermi level. The first call converges the empty bands."""
        return _at(self._eigenvalues(self._view()), spin, kpt) * Hartree

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Real:
        """Without the weight of the k-point: 0 to 2 without spin, 0 to 1 with it."""
        return _at(self._occupations(), spin, kpt)

    def get_fermi_level(self) -> float:
        """Always that of the SCF's mesh. In an insulator it is the middle of the gap."""
        return self._fermi_levels()[1] * Hartree

    def get_fermi_levels(self) -> Real:
        """For spin up and down. They differ only with ``fixmagmom``."""
        return self._fermi_levels()[0][[0, -1]] * Hartree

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

    # Fields on the grid

    def get_number_of_grid_points(self) -> Integers:
        return np.array(self._solved.model.basis.grid.shape)

    def get_pseudo_wave_function(self, band: int = 0, kpt: int = 0, spin: int = 0, pad: bool = True) -> Array:
        """With its Bloch phase and ⟨ψ|S|ψ⟩ = 1. Real at Γ, and at any k that is half a reciprocal lattice vector."""
        spectrum = self._view().spectrum
        basis = spectrum.basis
        if sys._getframe(1).f_globals.get("__name__") == "ase.dft.stm":
            _warn_of_rotated_points(basis.kpoints)
        block = Block(checked_index("spin", spin, basis.spin.channels), checked_index("kpt", kpt, len(basis.kpoints)))
        with self._working():
            row = spectrum.orbital(block, checked_index("band", band, spectrum.count))
        return orbital_values(basis.grid, basis.whole_spheres[block.k], row) / Bohr**1.5

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> Real:
        """Valence electrons per Å³, of one spin or of both."""
        density = self._solved.state.electrons.density
        field = density.total if spin is None else _of_spin(density, spin) * len(density.smooth) / 2
        return self._solved.model.basis.grid.to_real(field) / Bohr**3

    def get_all_electron_density(
        self, spin: int | None = None, gridrefinement: int = 2, pad: bool = True, *, skip_core: bool = False
    ) -> Real:
        """Electrons per Å³, on a grid with ``gridrefinement`` times the points along each axis. It needs PAW."""
        if not isinstance(gridrefinement, Integral) or gridrefinement < 1:
            raise InputError(f"gridrefinement must be a whole number from 1 up, not {gridrefinement!r}.")
        with self._working() as solution:
            model, density = solution.model, solution.state.electrons.density
            shape = tuple(int(gridrefinement) * size for size in model.basis.grid.shape)
            if BYTES_PER_POINT * math.prod(shape) > memory_allowance(solution.plan.settings):
                raise InputError(f"A grid of {shape} points does not fit into the memory. Lower gridrefinement.")
            spins = len(density.smooth)
            shares = (
                np.ones(spins) if spin is None else np.eye(spins)[checked_index("spin", spin, 2) % spins] * spins / 2
            )
            return all_electron_density(model, density, shares, shape, not skip_core) / Bohr**3

    def get_spin_density(self) -> Real:
        """Up minus down, per Å³."""
        return self.get_pseudo_density(0) - self.get_pseudo_density(1)

    def get_effective_potential(self, spin: int = 0, pad: bool = True) -> Real:
        """The local part of the Kohn-Sham potential that the eigenvalues belong to."""
        solution = self._solved
        return solution.model.basis.grid.to_real(_of_spin(solution.state.electrons.potential, spin)) * Hartree

    def get_electrostatic_potential(self) -> Real:
        """As an electron's energy, with the zero of the eigenvalues."""
        with self._working() as solution:
            return solution.model.basis.grid.to_real(electrostatic_potential(solution.model, solution.state)) * Hartree

    def get_vacuum_levels(self) -> Real:
        """The electrostatic potential below and above a slab, along the lattice vector that crosses the vacuum."""
        plan = self._solved.plan
        axes = cut_axes(plan.atoms, 1)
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
                SlopingVacuumWarning,
                stacklevel=2,
            )
        return levels

    def get_work_functions(self) -> Real:
        """Of the lower and the upper surface of a slab: the vacuum levels less the Fermi level."""
        return self.get_vacuum_levels() - self.get_fermi_level()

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
        solution = self._solved
        terms = [term for term in solution.model.terms if isinstance(term, Hubbard)]
        return terms[0].occupations(solution.state.electrons.density) if terms else {}

    # What the getters stand on

    @property
    @abstractmethod
    def _converged(self) -> Derived | None:
        """Of the converged solution, if there is one."""

    @property
    def _derived(self) -> Derived:
        if (derived := self._converged) is None:
            raise PropertyNotPresent("There is no result yet. Call atoms.get_potential_energy() first.")
        return derived

    @property
    def _solved(self) -> Solution:
        return self._derived.solution

    @contextmanager
    def _working(self, threads: int | None = None) -> Iterator[Solution]:
        solution = self._solved
        threads = threads or self.parameters["threads"] or solution.plan.threads
        with ase_errors(), solution.model.basis.team.working(threads):
            yield solution

    def _fill_results(self, with_stress: bool, properties: Sequence[str]) -> None:
        self.results = self._derived.results(with_stress, exact_fermi_level="fermi_level" in properties)
        if {"eigenvalues", "occupations", "ibz_kpoints", "kpoint_weights"}.intersection(properties):
            self.results.update(self._outputmixin_get_results())

    def _outputmixin_get_results(self) -> Mapping[str, Any]:
        return {
            "fermi_level": self.get_fermi_level(),
            "ibz_kpoints": self.get_ibz_k_points(),
            "kpoint_weights": self.get_k_point_weights(),
            "eigenvalues": self._eigenvalues(self._view()) * Hartree,
            "occupations": self._occupations(),
        }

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


def _warn_of_rotated_points(kpoints: KPoints) -> None:
    """ASE's STM sums |ψ|² over the irreducible points. Only k and −k have the same |ψ|²."""
    chosen = kpoints.points[kpoints.representatives]
    misses = [abs(nearest_image(kpoints.all_points - sign * chosen)).max(axis=1) for sign in (1, -1)]
    if np.minimum(*misses).max() > 1e-8:
        warnings.warn(
            "ASE's STM sums over the irreducible k-points and does not restore the others, so the image is wrong. "
            "Give it calc.fixed_density(symmetry=False).get_atoms().",
            ReducedKPointsWarning,
            stacklevel=3,
        )


def _at(values: Real, spin: int, kpt: int) -> Real:
    try:
        return values[spin, kpt]
    except IndexError:
        return values[checked_index("spin", spin, len(values)), checked_index("kpt", kpt, values.shape[1])]


def _of_spin(fields: Fields, spin: int) -> Array:
    return fields.smooth[[0, -1][checked_index("spin", spin, 2)]]
