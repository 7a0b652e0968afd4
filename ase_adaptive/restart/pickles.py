"""What a pickle of the calculator holds, and how pickles of earlier formats are read.

Format 2 names no class of ours but ``AdaptiveDFT``: all else is dicts, lists, arrays and ASE's own objects. Format 1
named the classes that held its state, and Python looks those up before any code of ours can step in. So their names
stay importable.
"""

import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from types import ModuleType
from typing import Any

from ase.calculators.calculator import ReadError

from ase_adaptive.basis.basis import Block
from ase_adaptive.basis.sphere import Form, Sphere
from ase_adaptive.crystal.magnetic_group import SpinOperations
from ase_adaptive.electrons.bands import Levels
from ase_adaptive.electrons.fields import Fields
from ase_adaptive.electrons.occupations import Occupations
from ase_adaptive.parameters import normalise
from ase_adaptive.planning.sampling import MeshChoice
from ase_adaptive.restart.file import refuse_newer_keywords
from ase_adaptive.restart.snapshot import SavedPseudopotential, Snapshot
from ase_adaptive.run.records import SCFRecord
from ase_adaptive.scf.algorithms.secants import Secant, Secants, Split
from ase_adaptive.scf.extrapolation import WarmStart
from ase_adaptive.scf.orbital_transfer import CollinearOrbitals, OrbitalSet
from ase_adaptive.scf.past_geometry import PastGeometry
from ase_adaptive.scf.problem import ResponseHistory
from ase_adaptive.scf.response.local import Polarisability
from ase_adaptive.version import __version__

FORMAT_VERSION = 2
# Raised whenever the parts of the warm start change their meaning.
WARM_START_VERSION = 4

# What pickles of format 1 name, by module. A public class has its present module; the others get a stand-in if gone.
FORMAT_1_NAMES: dict[str, dict[str, str | None]] = {
    "workflow": {"Workflow": None},
    "sampling": {"MeshChoice": None},
    "records": {"SCFRecord": "run.records", "UnconvergedIterate": "run.records"},
    "getters": {},
    "getters.populations": {"LowdinPopulations": "calculator.populations", "ProjectedDOS": "calculator.populations"},
    "parameters.physics": {"FixedMoment": "parameters.physics"},
    "restart.snapshot": {"Snapshot": None, "SavedPseudopotential": None},
    "basis.basis": {"Block": "basis.basis"},
    "basis.sphere": {"Sphere": None, "Form": None},
    "electrons.bands": {"Fields": None, "Levels": None},
    "electrons.occupations": {"Occupations": None},
    "scf.extrapolation": {"WarmStart": None, "Memory": None},
    "scf.orbital_transfer": {"OrbitalSet": None},
    "scf.problem": {"Experience": None},
    "scf.response": {"Polarisability": None},
    "scf.secants": {"Secants": None, "Secant": None, "Split": None},
}
_OF_GEOMETRIES = WarmStart, PastGeometry, Fields, Levels, Occupations
_OF_ORBITALS = OrbitalSet, CollinearOrbitals, SpinOperations, Sphere, Form, Block
_OF_RESPONSE = ResponseHistory, Secants, Secant, Split, Polarisability
_WARM_START_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_OF_GEOMETRIES, *_OF_ORBITALS, *_OF_RESPONSE)}


@dataclass(frozen=True, eq=False)
class Pickled:
    """What a calculator keeps beside its keywords, atoms and results."""

    snapshot: Snapshot | None
    resolved: dict[str, Any]
    history: list[SCFRecord]
    warm: WarmStart


def to_plain(content: Pickled) -> dict[str, Any]:
    """The arrays are shared, not copied."""
    snapshot = content.snapshot
    return {
        "format": FORMAT_VERSION,
        "written_by": __version__,
        "snapshot": snapshot and _plain_snapshot(snapshot),
        "resolved": content.resolved | plain_keywords({k: v for k, v in content.resolved.items() if k == "fixmagmom"}),
        "history": [asdict(record) for record in content.history],
        "warm": _tagged(content.warm),
        "warm_version": WARM_START_VERSION,
    }


def from_plain(plain: Mapping[str, Any], keywords: Mapping[str, Any]) -> Pickled:
    """Another release's warm start may have other parts, so it is dropped unread. That costs only time."""
    if plain["format"] > FORMAT_VERSION:
        raise ReadError(f"The pickle was written by a newer release ({plain['written_by']}). Upgrade ase_adaptive.")
    refuse_newer_keywords(keywords, "The pickle", plain["written_by"])
    is_ours = (plain["written_by"], plain.get("warm_version")) == (__version__, WARM_START_VERSION)
    warm = _untagged(plain["warm"]) if is_ours else WarmStart()
    known = {field.name for field in fields(SCFRecord)}
    history = [SCFRecord(**{name: record[name] for name in known & record.keys()}) for record in plain["history"]]
    return Pickled(plain["snapshot"] and _snapshot(plain["snapshot"]), plain["resolved"], history, warm)


def upgraded_from_format_1(workflow: Any) -> dict[str, Any]:
    """From the stand-in of that format's ``Workflow`` to format 2."""
    snapshot, resolved, _, history = workflow.state
    return {
        "format": 1,
        "written_by": "0.2.0",
        "snapshot": snapshot and _plain_snapshot(snapshot),
        "resolved": resolved,
        "history": [vars(record) for record in history],
    }


def plain_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Without our subclass of float, which ``normalise`` brings back."""
    return {name: float(value) if isinstance(value, float) else value for name, value in keywords.items()}


def register_format_1_names() -> None:
    """Called once, when the whole package has been imported."""
    for module_name, names in FORMAT_1_NAMES.items():
        module = sys.modules.setdefault(f"ase_adaptive.{module_name}", ModuleType(f"ase_adaptive.{module_name}"))
        for name, home in names.items():
            if not hasattr(module, name):
                setattr(module, name, getattr(sys.modules[f"ase_adaptive.{home}"], name) if home else _StandIn)


class _StandIn:
    """Takes the place of a class that is gone, and keeps whatever the pickle gives it."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {"state": state})


def _plain_snapshot(snapshot: Any) -> dict[str, Any]:
    return vars(snapshot) | {
        "keywords": plain_keywords(snapshot.keywords),
        "pseudos": [(pseudo.symbol, pseudo.name, pseudo.digest, pseudo.text) for pseudo in snapshot.pseudos],
        "mesh": snapshot.mesh and dict(vars(snapshot.mesh)),
        "orbitals": {tuple(block): rows for block, rows in snapshot.orbitals.items()},
    }


def _snapshot(plain: Mapping[str, Any]) -> Snapshot:
    return replace(
        Snapshot(**plain),
        keywords=normalise(plain["keywords"]),
        pseudos=tuple(SavedPseudopotential(*pseudo) for pseudo in plain["pseudos"]),
        mesh=plain["mesh"] and MeshChoice(**plain["mesh"]),
        orbitals={Block(*block): rows for block, rows in plain["orbitals"].items()},
    )


def _tagged(value: Any) -> Any:
    """Each object of ours becomes a tuple of its class's name and its arguments."""
    if isinstance(value, Form):
        return "Form", value.value
    if isinstance(value, Block):
        return "Block", *value
    if isinstance(value, Sphere):
        return "Sphere", value.cell, value.k, value.miller, _tagged(value.form), value.origin, value.components
    if isinstance(value, OrbitalSet) and any(sphere.distribution.is_divided for sphere in value.spheres):
        return None  # one rank's columns are of no use without its group
    if is_dataclass(value):
        return type(value).__name__, *(_tagged(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, Mapping):
        return {_tagged(key): _tagged(item) for key, item in value.items()}
    return [_tagged(item) for item in value] if isinstance(value, list | tuple) else value


def _untagged(value: Any) -> Any:
    if isinstance(value, tuple):
        return _WARM_START_CLASSES[value[0]](*map(_untagged, value[1:]))
    if isinstance(value, dict):
        return {_untagged(key): _untagged(item) for key, item in value.items()}
    return [_untagged(item) for item in value] if isinstance(value, list) else value
