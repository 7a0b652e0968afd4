"""k-points, eigenvalues and occupations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import CalculatorSetupError
from ase.units import Hartree

from ase_adaptive.ase_errors import ase_errors
from ase_adaptive.getters.band_view import BandView
from ase_adaptive.getters.base import Solved, checked_index
from ase_adaptive.numerics.arrays import Integers, Real
from ase_adaptive.parameters import is_path, normalise

if TYPE_CHECKING:
    from ase.spectrum.band_structure import BandStructure


class BandGetters(Solved, GetOutputsMixin):
    accepts_bandpath_keyword = True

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


def _at(values: Real, spin: int, kpt: int) -> Real:
    try:
        return values[spin, kpt]
    except IndexError:
        return values[checked_index("spin", spin, len(values)), checked_index("kpt", kpt, values.shape[1])]
