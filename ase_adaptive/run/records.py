"""What the calculator tells of its SCF, in eV and Å."""

from dataclasses import dataclass

import numpy as np
from ase.units import Bohr, Hartree

from ase_adaptive.numerics.arrays import Real
from ase_adaptive.numerics.pauli import VECTOR_ROWS, magnetisation
from ase_adaptive.run.solution import Solution


@dataclass(frozen=True)
class SCFRecord:
    """One diagonalisation."""

    free_energy: float  # without any dispersion correction
    residual: float  # root mean square of V_out − V_in
    damping: float  # zero for the first
    accepted: bool
    hamiltonian_applications: int
    estimated_error: float | None  # of the free energy, per atom; None where none was made
    magmom: float  # for spinors, the length of the vector
    seconds: float  # since the calculation began
    # Later fields need defaults, for the records in old pickles.
    absolute_magmom: float | None = None  # ∫|m|
    rounding_error: float | None = None  # a bound on that of the free energy


@dataclass(frozen=True, eq=False)
class UnconvergedIterate:
    """A step that is not self-consistent: for finding out what went wrong, never for use as a result."""

    free_energy: float  # like the forces, without any dispersion correction
    forces: Real | None  # None if it comes from a file without orbitals
    magmoms: Real
    fermi_levels: Real  # for each spin
    eigenvalues: Real  # (spin, k, band)
    occupations: Real  # (spin, k, band): 0 to 2 without spin, 0 to 1 with it
    density: Real  # (spin, *grid), in electrons per Å³; with a vector magnetisation n, m_x, m_y and m_z
    residual: Real  # (spin, *grid): V_out − V_in, which shows where the SCF is stuck


def unconverged_iterate(solution: Solution) -> UnconvergedIterate:
    state, basis = solution.state, solution.model.basis

    def on_grid(flat: Real, is_potential: bool = False) -> Real:
        fields = solution.model.layout.split(flat).smooth
        if len(fields) == VECTOR_ROWS:
            fields = np.array([fields.sum(axis=0), *magnetisation(fields)]) / (VECTOR_ROWS if is_potential else 1)
        return np.array([basis.grid.to_real(field) for field in fields])

    return UnconvergedIterate(
        free_energy=float(state.energy * Hartree),
        forces=solution.forces * (Hartree / Bohr) if solution.has_orbitals else None,
        magmoms=solution.moments.copy(),
        fermi_levels=state.bands.occupations.fermi_levels * Hartree,
        eigenvalues=state.bands.eigenvalues * Hartree,
        occupations=state.bands.occupations.fractions * basis.spin.capacity,
        density=on_grid(state.density) / Bohr**3,
        residual=on_grid(state.v_out - state.v_in, is_potential=True) * Hartree,
    )
