"""The table of keywords, and the function that holds a user's values to it."""

from collections.abc import Mapping
from enum import Flag, auto
from functools import partial
from typing import Any, NamedTuple

from ase.calculators.calculator import CalculatorSetupError, InputError

from ase_adaptive.errors import BadInput, MissingLibrary
from ase_adaptive.parameters import physics, running, values
from ase_adaptive.parameters.kpts import read_kpts
from ase_adaptive.parameters.protocols import PROTOCOLS, read_protocol
from ase_adaptive.parameters.unknown import explain_unknown
from ase_adaptive.parameters.values import optional


class Stale(Flag):
    """What of an earlier calculation a change of a keyword makes useless. ``planning/reuse.py`` acts on it."""

    NOTHING = 0
    RESULTS = auto()
    MESH = auto()  # the automatic k-point mesh
    GRID = auto()  # the automatic FFT grid
    MAGNETISM = auto()  # the finding that the initial moments vanish


RESULTS, NOTHING = Stale.RESULTS, Stale.NOTHING
MESH, GRID, MAGNETISM = RESULTS | Stale.MESH, RESULTS | Stale.GRID, RESULTS | Stale.MAGNETISM


class Keyword(NamedTuple):
    default: Any
    read: values.Reader
    invalidates: Stale = RESULTS
    saved: bool = True  # in trajectories, databases and restart files


KEYWORDS = {
    "protocol": Keyword(None, optional(read_protocol)),
    "xc": Keyword("PBE", physics.xc, GRID | MAGNETISM),
    "exchange": Keyword(None, optional(physics.exchange), MAGNETISM),
    "pseudopotentials": Keyword("gth", physics.pseudopotentials, GRID),
    "ecut": Keyword(None, optional(physics.ecut), GRID | MAGNETISM),
    "ecut_density": Keyword(None, optional(physics.ecut), GRID),
    "ecut_xc": Keyword(None, optional(physics.ecut), GRID),
    "ecut_smoothing": Keyword(0.0, values.non_negative),
    "ecut_taper": Keyword(0.0, values.non_negative),
    "kpts": Keyword(None, optional(read_kpts), MESH | MAGNETISM),
    "smearing": Keyword(("gaussian", 0.1), optional(physics.smearing), MAGNETISM),
    "nbands": Keyword(None, optional(values.integer), MAGNETISM),
    "charge": Keyword(0.0, values.number),
    "spinpol": Keyword(None, optional(values.flag_or_auto)),
    "spinorbit": Keyword(None, optional(values.flag), MAGNETISM),
    "fixmagmom": Keyword(False, physics.fixmagmom),
    "electrostatics": Keyword("auto", partial(values.choice, names=("auto", "periodic", "dipole", "isolated"))),
    "hubbard": Keyword(None, optional(physics.hubbard), MAGNETISM),
    "dispersion": Keyword(None, optional(partial(values.choice, names=("d3bj", "d4")))),
    "symmetry": Keyword(True, values.flag),
    "ground_state": Keyword(False, values.flag_or_auto),
    "gpts": Keyword(None, optional(values.three_sizes), GRID),
    "damping": Keyword("adaptive", running.damping),
    "preconditioner": Keyword("auto", partial(values.choice, names=("auto", "ldos", "kerker", "none"))),
    "anderson": Keyword("auto", running.anderson),
    "convergence": Keyword({}, running.convergence),
    "maxiter": Keyword(100, values.integer, NOTHING),
    "warm_start": Keyword(True, values.flag, NOTHING),
    "precision": Keyword("mixed", partial(values.choice, names=("mixed", "double"))),
    "max_memory": Keyword(None, optional(values.positive), NOTHING),
    "threads": Keyword(None, optional(values.integer), NOTHING, saved=False),
    "txt": Keyword("-", optional(running.txt), NOTHING, saved=False),
    "checkpoint": Keyword(None, optional(values.path), NOTHING, saved=False),
    "communicator": Keyword(None, optional(running.communicator), NOTHING, saved=False),
    "bandpath": Keyword(None, optional(running.bandpath), NOTHING, saved=False),
}


def normalise(changes: Mapping[str, Any]) -> dict[str, Any]:
    """The same keywords, each value in its one plain form: equal meanings compare equal, also after JSON.

    Raises InputError, naming every keyword that is at fault.
    """
    result, faults = {}, []
    for name, value in changes.items():
        if name not in KEYWORDS:
            faults.append(explain_unknown(str(name), KEYWORDS))
            continue
        try:
            result[name] = KEYWORDS[name].read(value)
        except BadInput as error:
            faults.append(f"Bad value for {name}: {error}")
        except MissingLibrary as error:
            raise CalculatorSetupError(str(error)) from error
    if faults:
        raise InputError("\n".join(faults))
    return result


DEFAULTS = normalise({name: keyword.default for name, keyword in KEYWORDS.items()})
RUNTIME_KEYWORDS = frozenset(name for name, keyword in KEYWORDS.items() if not keyword.invalidates)
UNSAVED_KEYWORDS = frozenset(name for name, keyword in KEYWORDS.items() if not keyword.saved)


def defaults_for(given: Mapping[str, Any]) -> dict[str, Any]:
    """What each keyword is if it is left out of these normalised ones: the protocol's value, or else its default."""
    protocol = given.get("protocol")
    return DEFAULTS | (PROTOCOLS[protocol].keywords(given) if protocol else {})


def completed(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every keyword. One that is given wins over the protocol, whatever its value."""
    return defaults_for(given) | dict(given)


def departures(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The fewest keywords that ``completed`` turns into these again."""
    defaults = defaults_for(keywords)
    return {name: value for name, value in keywords.items() if value != defaults[name]}
