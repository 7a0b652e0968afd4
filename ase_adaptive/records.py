"""What the calculator tells of its SCF, in eV and Å."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SCFRecord:
    """One diagonalisation."""

    free_energy: float  # without any dispersion correction
    residual: float  # root mean square of V_out − V_in
    damping: float  # zero for the first
    accepted: bool
    hamiltonian_applications: int
    estimated_error: float | None  # of the free energy, per atom; None where none was made
    magmom: float
    seconds: float  # since the calculation began
