"""Short Fourier transforms, written out in full for a compiled kernel. A term known to be zero costs nothing."""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple


class Pair(NamedTuple):
    """A complex number, whose parts may be numbers or a kernel's values."""

    real: Any = 0
    imag: Any = 0

    def plus(self, other: "Pair") -> "Pair":
        return Pair(self.real + other.real, self.imag + other.imag)

    def minus(self, other: "Pair") -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag)

    def times(self, other: "Pair") -> "Pair":
        return Pair(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)


def root_of_unity(power: int, n: int) -> Pair:
    """exp(2πi power / n), exact on the axes."""
    root = cmath.exp(2j * math.pi * (power % n) / n)
    return Pair(round(root.real), round(root.imag)) if 4 * power % n == 0 else Pair(root.real, root.imag)


def fourier(x: Sequence[Pair], sign: int) -> list[Pair]:
    """X_k = Σ_j x_j exp(sign 2πi jk / n)."""
    n = len(x)
    if n <= 2:
        return [x[0].plus(x[1]), x[0].minus(x[1])] if n == 2 else list(x)
    prime = next(p for p in range(2, n + 1) if n % p == 0)
    if prime == n:
        return _of_odd_length(x, sign)
    power = math.gcd(n, prime**n)
    return _cooley_tukey(x, prime, sign) if power == n else _good_thomas(x, power, sign)


def _of_odd_length(x: Sequence[Pair], sign: int) -> list[Pair]:
    """The even part of x needs only cosines, and the odd part only sines."""
    n, half = len(x), range(1, (len(x) + 1) // 2)
    even, odd = ({j: combine(x[j], x[-j]) for j in half} for combine in (Pair.plus, Pair.minus))
    result = [x[0]] * n
    for k in half:
        cosines, sines = x[0], Pair()
        for j in half:
            root = root_of_unity(sign * j * k, n)
            cosines = cosines.plus(even[j].times(Pair(root.real, 0)))
            sines = sines.plus(odd[j].times(Pair(0, root.imag)))
        result[0], result[k], result[-k] = result[0].plus(even[k]), cosines.plus(sines), cosines.minus(sines)
    return result


def _cooley_tukey(x: Sequence[Pair], radix: int, sign: int) -> list[Pair]:
    """Math. Comput. 19, 297 (1965)."""
    n, rest = len(x), len(x) // radix
    parts = [fourier(x[start::radix], sign) for start in range(radix)]
    columns = [
        fourier([part[k].times(root_of_unity(sign * start * k, n)) for start, part in enumerate(parts)], sign)
        for k in range(rest)
    ]
    return [columns[k % rest][k // rest] for k in range(n)]


def _good_thomas(x: Sequence[Pair], first: int, sign: int) -> list[Pair]:
    """Factors with no common divisor need no twiddles. Good, J. R. Stat. Soc. B 20, 361 (1958)."""
    n, second = len(x), len(x) // first
    rows = [fourier([x[(a * second + b * first) % n] for a in range(first)], sign) for b in range(second)]
    columns = [fourier(column, sign) for column in zip(*rows, strict=True)]
    return [columns[k % first][k % second] for k in range(n)]
