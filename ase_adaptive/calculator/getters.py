"""What can be asked of a finished calculation, in eV and Å. No getter starts an SCF. See docs/properties.md."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import CalculatorSetupError, InputError, PropertyNotPresent
from ase.outputs import Properties
from ase.units import Bohr, Hartree

from ase_adaptive.basis.basis import Block
from ase_adaptive.calculator.ase_errors import ase_errors
from ase_adaptive.calculator.ase_tools import for_stm, is_called_from, warn_of_doubled_dos
from ase_adaptive.calculator.band_view import BandView
from ase_adaptive.calculator.derived import Derived
from ase_adaptive.calculator.populations import LowdinPopulations, ProjectedDOS, broadened, checked_index, up_and_down
from ase_adaptive.calculator.spin_axis import read_spin_axis
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.numerics.arrays import Array, Integers, Real
from ase_adaptive.numerics.pauli import magnetisation, spin_shares
from ase_adaptive.parameters import is_path, normalise
from ase_adaptive.planning.plan import memory_allowance
from ase_adaptive.planning.vacuum import cut_axes, vacuum_cuts
from ase_adaptive.properties.all_electron import BYTES_PER_POINT, all_electron_density
from ase_adaptive.properties.fields import electrostatic_potential, orbital_values, vacuum_levels
from ase_adaptive.properties.spin_expectations import mean_of_total_over_stars
from ase_adaptive.run.solution import Solution
from ase_adaptive.terms.hubbard import Hubbard
from ase_adaptive.warnings import SlopingVacuumWarning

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

    def export_properties(self) -> Properties:
        """For ``atoms.get_properties``, whose result has no place for moments that are vectors."""
        vectors = ("magmom", "magmoms") if np.ndim(self.results.get("magmom", 0.0)) else ()
        return Properties({name: value for name, value in self.results.items() if name not in vectors})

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
        """Spinors are one channel."""
        spin = self._solved.model.basis.spin
        if spin.has_spinors and is_called_from("ase.dft.dos"):
            warn_of_doubled_dos()
        return spin.channels

    def get_number_of_electrons(self) -> float:
        return float(self._solved.model.filling.electrons)

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Real:
        """Ascending, and not shifted by the Fermi level. The first call converges the empty bands."""
        return _at(self._eigenvalues(self._view()), spin, kpt) * Hartree

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Real:
        """Without the weight of the k-point: 0 to 2 without spin, 0 to 1 with it and for spinors."""
        return _at(self._occupations(), spin, kpt)

    def get_spin_expectations(self) -> Real:
        """⟨σ⟩ of each band, with shape (spin, k, band, 3) and a length up to 1. Degenerate bands have their mean."""
        view = self._view()
        with self._working():
            return view.spins.copy()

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
        """With its Bloch phase and ⟨ψ|S|ψ⟩ = 1. Real at Γ, and at any k that is half a reciprocal lattice vector.

        A spinor is complex, with a first axis for spin up and down along z.
        """
        spectrum = self._view().spectrum
        basis = spectrum.basis
        block = Block(checked_index("spin", spin, basis.spin.channels), checked_index("kpt", kpt, len(basis.kpoints)))
        with self._working():
            row = spectrum.orbital(block, checked_index("band", band, spectrum.count))
        values = orbital_values(basis.grid, basis.whole_spheres[block.k], row) / Bohr**1.5
        return for_stm(values, spectrum) if is_called_from("ase.dft.stm") else values

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> Real:
        """Valence electrons per Å³, of one spin or of both. The spin of spinors is taken along z."""
        density = self._solved.state.electrons.density
        return self._solved.model.basis.grid.to_real(_shares(density, spin) @ density.smooth) / Bohr**3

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
            return all_electron_density(model, density, _shares(density, spin), shape, not skip_core) / Bohr**3

    def get_spin_density(self) -> Real:
        """Up minus down, per Å³. For spinors it is a vector, with a first axis for x, y and z."""
        basis = self._solved.model.basis
        values = np.zeros((3 if basis.spin.has_spinors else 1, *basis.grid.shape))
        for axis, field in enumerate(magnetisation(self._solved.state.electrons.density.smooth)):
            values[axis] = basis.grid.to_real(field) / Bohr**3
        return values if basis.spin.has_spinors else values[0]

    def get_effective_potential(self, spin: int = 0, pad: bool = True) -> Real:
        """The local part of the Kohn-Sham potential that the eigenvalues belong to; for spinors, V ± B_z."""
        potential = self._solved.state.electrons.potential
        shares = _shares(potential, spin)
        return self._solved.model.basis.grid.to_real(shares @ potential.smooth / shares.sum()) * Hartree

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
            return view.projections.weights.copy()

    def get_projected_dos(
        self, width: float = 0.1, window: Sequence[float | None] | None = None, npts: int = 401, spin_axis: Any = None
    ) -> ProjectedDOS:
        """The first arguments are those of ASE's ``DOS``. Spinors are split into up and down along ``spin_axis``."""
        view = self._view()
        if view.path is not None:
            raise InputError("A band path is no sampling of the zone. Use fixed_density(kpts=...) with a mesh.")
        if not width > 0:
            raise InputError("The projected DOS needs a positive width. ASE's DOS(calc, width=0) gives the total.")
        axis = self._spin_axis(spin_axis)
        levels = self._eigenvalues(view) * Hartree - self.get_fermi_level()
        low, high = (None, None) if window is None else window
        low, high = levels.min() - 5 * width if low is None else low, levels.max() + 5 * width if high is None else high
        energies, shares = np.linspace(low, high, npts), self.get_k_point_weights()
        whole, weights = np.ones(levels.shape), self.get_projections()
        if axis is not None and (spins := view.projections.spins) is not None:
            of_cell = mean_of_total_over_stars(self.get_spin_expectations(), view.spectrum.symmetry)
            whole, weights = up_and_down(whole, of_cell, axis), up_and_down(weights, spins, axis)
            levels = levels[[0, 0]]
        total, projected = (
            np.array([broadened(energies, *pair, width) for pair in zip(levels, table, strict=True)])
            for table in (whole * shares[:, None], weights * shares[:, None, None, None])
        )
        return ProjectedDOS(energies, self._solved.plan.atoms.get_chemical_symbols(), total, projected, axis)

    def get_lowdin_populations(self) -> LowdinPopulations:
        """Electrons by spin, atom and l, with ``charges``, ``moments`` and ``spilling``."""
        with self._working() as solution:
            projections = self._derived.scf.projections
        weights, spins = projections.weights, projections.spins
        filled = solution.state.bands.weights[..., : weights.shape[2]]
        electrons = np.einsum("skn,sknal->sal", filled, weights)
        spilling = 1 - electrons.sum() / solution.model.filling.electrons
        vectors = None if spins is None else np.einsum("skn,sknalx->alx", filled, spins)
        return LowdinPopulations(electrons, solution.model.structure.charges.copy(), float(spilling), vectors)

    def get_lowdin_charges(self) -> Real:
        return self.get_lowdin_populations().charges

    def get_lowdin_moments(self) -> Real:
        return self.get_lowdin_populations().moments

    def get_hubbard_occupations(self) -> dict[tuple[int, str], Array]:
        """From (atom, shell), such as (0, "3d"), to matrices of shape (spin, m, m) with eigenvalues from 0 to 1.

        Spinors have one complex matrix, with the index 2m + spin.
        """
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
        return fractions * view.spectrum.basis.spin.capacity

    def _spin_axis(self, given: Any) -> Real | None:
        """None without spinors."""
        with ase_errors():
            axis = read_spin_axis(given)
        if self._solved.model.basis.spin.has_spinors:
            return self._derived.spin_axis if axis is None else np.array(axis)
        if axis is not None:
            raise InputError("spin_axis splits spinors into up and down, and this calculation has none. Leave it out.")
        return None

    def _fermi_levels(self) -> tuple[Real, float]:
        view = self._derived.scf
        if view.has_gap:
            self._eigenvalues(view)
        levels = view.fermi_levels()
        if "fermi_level" in self.results:
            self.results["fermi_level"] = levels[1] * Hartree
        return levels


def _at(values: Real, spin: int, kpt: int) -> Real:
    try:
        return values[spin, kpt]
    except IndexError:
        return values[checked_index("spin", spin, len(values)), checked_index("kpt", kpt, values.shape[1])]


def _shares(fields: Fields, spin: int | None) -> Real:
    """Of its rows in the density of one spin, along z, or of both."""
    rows = len(fields.smooth)
    return np.ones(rows) if spin is None else spin_shares(rows, checked_index("spin", spin, 2))
