"""Real solid harmonics r^l Y_lm up to l = 3, as polynomials. The Y_lm are orthonormal on the unit sphere."""

import numpy as np

from ase_adaptive.numerics.arrays import Real

# For each l and m = -l … l: 4π times the squared normalisation, and the monomials with their coefficients.
_POLYNOMIALS: tuple[tuple[tuple[float, dict[str, int]], ...], ...] = (
    ((1, {"": 1}),),
    ((3, {"y": 1}), (3, {"z": 1}), (3, {"x": 1})),
    (
        (15, {"xy": 1}),
        (15, {"yz": 1}),
        (5 / 4, {"zz": 2, "xx": -1, "yy": -1}),
        (15, {"xz": 1}),
        (15 / 4, {"xx": 1, "yy": -1}),
    ),
    (
        (35 / 8, {"xxy": 3, "yyy": -1}),
        (105, {"xyz": 1}),
        (21 / 8, {"yzz": 4, "xxy": -1, "yyy": -1}),
        (7 / 4, {"zzz": 2, "xxz": -3, "yyz": -3}),
        (21 / 8, {"xzz": 4, "xxx": -1, "xyy": -1}),
        (105 / 4, {"xxz": 1, "yyz": -1}),
        (35 / 8, {"xxx": 1, "xyy": -3}),
    ),
)


def solid_harmonics(l: int, vectors: Real) -> Real:
    """Shape (2l + 1, n) for vectors of shape (n, 3)."""
    return _evaluate(l, vectors, along="")


def solid_harmonic_gradients(l: int, vectors: Real) -> Real:
    """Shape (3, 2l + 1, n)."""
    return np.array([_evaluate(l, vectors, along) for along in "xyz"])


def rotation_matrix(l: int, rotation: Real) -> Real:
    """D with Y_m(R r) = Σ_m' D_mm' Y_m'(r), for a Cartesian rotation R, proper or not."""
    points = np.sin(np.arange(1.0, 61.0) ** 2).reshape(20, 3)  # any points in general position
    return solid_harmonics(l, points @ rotation.T) @ np.linalg.pinv(solid_harmonics(l, points))


def _evaluate(l: int, vectors: Real, along: str) -> Real:
    """The polynomials, or their derivative along one axis."""
    coordinates = dict(zip("xyz", np.ascontiguousarray(vectors.T), strict=True))
    values = np.zeros((2 * l + 1, len(vectors)))
    for row, (norm, monomials) in zip(values, _POLYNOMIALS[l], strict=True):
        for monomial, coefficient in monomials.items():
            if along in monomial:
                term = np.sqrt(norm / (4 * np.pi)) * coefficient * (monomial.count(along) if along else 1)
                for axis in monomial.replace(along, "", 1):
                    term = term * coordinates[axis]
                row += term
    return values
