"""The protocols: one word for the keywords that fix a calculation's accuracy.

A released protocol never changes. A better one gets the next number, and the plain words stay with number 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ase_adaptive.parameters import values
from ase_adaptive.pseudo.protocol_tables import PROTOCOL_PREFIX

# eV. With it the stress is the slope of the energy, so a cell relaxes at the same cutoff as all else.
ECUT_TAPER = 40.0
# eV. Above this cutoff a protocol saves much time.
HARD_CUTOFF = 1500.0


@dataclass(frozen=True)
class Protocol:
    name: str
    ecut: float
    ecut_density: float
    ecut_xc: float
    spacing: float
    convergence: tuple[float, float, float]  # energy, forces and stress

    def keywords(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Its values, in their plain form. The cutoffs of the fields keep their ratios to an ``ecut`` that is given."""
        ecut = given.get("ecut", self.ecut)
        return {
            "pseudopotentials": PROTOCOL_PREFIX + self.name,
            "ecut": self.ecut,
            "ecut_density": ecut and ecut / self.ecut * self.ecut_density,
            "ecut_xc": ecut and ecut / self.ecut * self.ecut_xc,
            "ecut_taper": ECUT_TAPER,
            "kpts": {"spacing": self.spacing},
            "smearing": ["gaussian", 0.1],
            "spinpol": "auto",
            "ground_state": "auto",
            "convergence": dict(zip(("energy", "forces", "stress"), self.convergence, strict=True)),
        }


PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol("fast-1", 550.0, 2200.0, 2600.0, 0.25, (1e-5, 5e-3, 5e-4)),
        Protocol("balanced-1", 700.0, 3500.0, 4400.0, 0.2, (1e-6, 1e-3, 1e-4)),
        Protocol("precise-1", 1250.0, 6000.0, 8000.0, 0.15, (1e-6, 3e-4, 5e-5)),
    )
}
ALIASES = {"fast": "fast-1", "balanced": "balanced-1", "precise": "precise-1"}
FIXED_BY_PROTOCOLS = frozenset(PROTOCOLS["fast-1"].keywords({}))


def read_protocol(value: Any) -> str:
    """The name with its number."""
    name = values.choice(value, [*ALIASES, *PROTOCOLS])
    return ALIASES.get(name, name)


def protocol_advice(pseudopotentials: object, ecut: float) -> str | None:
    """For a calculation that has been left to the hard pseudopotentials of the default."""
    if pseudopotentials != "gth" or ecut <= HARD_CUTOFF:
        return None
    fast, balanced = (PROTOCOLS[ALIASES[word]].ecut for word in ("fast", "balanced"))
    return (
        f"The default pseudopotentials take {ecut:.0f} eV here. protocol='fast' needs {fast:.0f} eV, which is "
        f"{(ecut / fast) ** 1.5:.0f} times fewer plane waves, and the more accurate 'balanced' {balanced:.0f} eV."
    )
