"""Where a cell at Γ spends its time on two ranks, and a model of a larger cell on many.

    mpiexec -n 2 python benchmarks/scaling.py FOLDER [--cells 3] [--atoms 500] [--ranks 1 16 64 256]

FOLDER holds PseudoDojo's Si.upf, and the job is --cells³ cubic cells of rattled silicon. The first rank times each kind
of work, and counts its products and messages. The model scales each kind by its power of the number of atoms, and
divides those that the ranks share. It assumes the same steps and iterations, and a perfect balance.
"""

import argparse
import functools
import math
import resource
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from ase.build import bulk
from threadpoolctl import threadpool_limits

from ase_adaptive import AdaptiveDFT
from ase_adaptive.basis import distribution
from ase_adaptive.basis.basis import Basis
from ase_adaptive.electrons import density, hamiltonian, search_space
from ase_adaptive.runtime.ranks import Ranks
from ase_adaptive.runtime.world import ranks_of
from ase_adaptive.terms import xc

# The power of the number of atoms, and whether the ranks share it.
WORK = {
    "Products over plane waves": (3, True),
    "Other work on orbitals": (2, True),
    "Small matrices": (3, False),
    "The functional": (1, True),
    "Other work on fields, and the set-up": (1, False),
}
# The power of the number of atoms in their bytes, and whether each rank sends only its share.
MESSAGES = {"Transpositions": (2, True), "Small matrices": (2, False), "Fields": (1, False)}
# A usual cluster: bytes a second for each rank, and seconds for each hop.
BANDWIDTH, LATENCY = 1e9, 2e-6


class Account:
    """Seconds by the innermost kind of work that is under way."""

    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()
        self.calls: Counter[str] = Counter()
        self.amounts: Counter[str] = Counter()
        self.kinds, self._since = ["Other work on fields, and the set-up"], time.perf_counter()

    def settle(self) -> None:
        self.seconds[self.kinds[-1]] += time.perf_counter() - self._since
        self._since = time.perf_counter()

    def watch(self, owner: Any, name: str, kind: str, count: Callable[..., tuple[str, float]] | None = None) -> None:
        """``count`` gets the result and the arguments of a call, and names what it amounts to."""
        plain = getattr(owner, name)

        @functools.wraps(plain)
        def watched(*arguments: Any, **keywords: Any) -> Any:
            self.settle()
            self.kinds.append(kind)
            result = plain(*arguments, **keywords)
            self.settle()
            self.kinds.pop()
            if count:
                what, amount = count(result, *arguments)
                self.calls[what] += 1
                self.amounts[what] += amount
            return result

        setattr(owner, name, watched)


def watched_account() -> Account:
    def size(value: Any) -> int:
        return sum(map(size, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)

    def message(result: Any, *_: Any) -> tuple[str, float]:
        is_field = isinstance(result, np.ndarray) and np.iscomplexobj(result)  # at Γ all else is real
        return "Fields" if is_field else "Small matrices", size(result)

    def of_exchange(_: None, __: Ranks, sent: Any, *___: Any) -> tuple[str, float]:
        return "Transpositions", sent.nbytes

    account, products = Account(), "Products over plane waves"
    account.watch(distribution, "overlaps", products, lambda _, a, b, *__: ("operations", 2 * len(a) * b.size))
    for module in hamiltonian, search_space:
        account.watch(module, "combine", products, lambda out, _, rows, *__: ("operations", 2 * len(out) * rows.size))
    account.watch(Basis, "map_blocks", "Other work on orbitals")
    account.watch(density, "sum_squares", "Other work on orbitals")
    account.watch(distribution.Distribution, "agreed", "Small matrices")
    account.watch(search_space.SearchSpace, "coefficients", "Small matrices")
    account.watch(xc, "pointwise", "The functional")
    account.watch(Ranks, "exchange", "Messages", of_exchange)
    for name in "sum", "broadcast":
        account.watch(Ranks, name, "Messages", message)
    return account


def peak_rate() -> float:
    """Operations a second of BLAS's product of large square matrices, in single precision on one core."""
    (matrix, other), times = np.ones((2, 2000, 2000), np.float32), []
    with threadpool_limits(1):
        for _ in range(8):
            began = time.perf_counter()
            matrix @ other
            times.append(time.perf_counter() - began)
    return 2 * len(matrix) ** 3 / min(times)


def modelled(account: Account, measured: int, growth: float, ranks: int) -> dict[str, float]:
    """Seconds. A sum or a broadcast passes through a tree of ranks."""
    work = {
        kind: account.seconds[kind] * growth**power * (measured / ranks if shared else 1)
        for kind, (power, shared) in WORK.items()
    }
    hops, seconds = math.ceil(math.log2(ranks)), 0.0
    for kind, (power, shared) in MESSAGES.items() if ranks > 1 else ():
        sent = account.amounts[kind] * growth**power * (measured / ranks if shared else 2)
        seconds += sent / BANDWIDTH + account.calls[kind] * LATENCY * (ranks if shared else 2 * hops)
    return work | {"Messages": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--cells", type=int, default=3)
    parser.add_argument("--atoms", type=int, default=500)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 16, 64, 256])
    arguments, ranks = parser.parse_args(), ranks_of(None)
    if ranks.size == 1:
        parser.error("Start it under mpiexec, or there are no messages to count.")
    atoms = bulk("Si", cubic=True) * arguments.cells
    atoms.rattle(0.05, seed=0)
    keywords = {"ecut": 381, "kpts": (1, 1, 1), "smearing": None, "txt": None, "threads": 1}
    atoms.calc, account = AdaptiveDFT(pseudopotentials=arguments.folder, **keywords), watched_account()
    atoms.get_forces()
    account.settle()
    memory, peak = ranks.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024), peak_rate()
    if ranks.rank:
        return
    total, operations = account.seconds.total(), account.amounts["operations"]
    print(f"{len(atoms)} atoms, {len(atoms.calc.scf_history)} steps, {total:.1f} s, peaks of {np.round(memory)} MiB.")
    print(
        f"A core's peak is {peak / 1e9:.0f} Gflop/s. The eigensolver's products run at "
        f"{operations / account.seconds['Products over plane waves'] / peak:.0%} of it, "
        f"and come to {operations / total / peak:.0%} of it over the whole time."
    )
    print(
        *(f"{kind}: {account.calls[kind]} messages, {account.amounts[kind] / 1e6:.0f} MB" for kind in MESSAGES),
        sep="\n",
    )
    models = [modelled(account, ranks.size, arguments.atoms / len(atoms), count) for count in arguments.ranks]
    print("\n| Seconds | Measured |", " | ".join(f"Model, {count}" for count in arguments.ranks), "|")
    print("|---" * (len(models) + 2) + "|")
    for kind in models[0]:
        print(f"| {kind} | {account.seconds[kind]:.1f} |", " | ".join(f"{model[kind]:.0f}" for model in models), "|")
    print(f"| Sum | {total:.1f} |", " | ".join(f"{sum(model.values()):.0f}" for model in models), "|")


if __name__ == "__main__":
    main()
