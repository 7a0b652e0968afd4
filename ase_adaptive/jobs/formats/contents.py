"""What a structure file holds."""

from dataclasses import dataclass, field
from typing import Any

from ase import Atoms


@dataclass
class Contents:
    atoms: Atoms
    # Keywords that belong to the system, such as its charge.
    keywords: dict[str, Any] = field(default_factory=dict)
    # Those of the calculation of this package that wrote the frame.
    stored: dict[str, Any] = field(default_factory=dict)
    # What the file says that is not taken, each under the option that settles it.
    unused: dict[str, str] = field(default_factory=dict)
