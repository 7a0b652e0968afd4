"""The table of keywords, and the function that holds a user's values to it."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from ase.calculators.calculator import CalculatorSetupError, InputError

from ase_adaptive.errors import BadInput, MissingLibrary
from ase_adaptive.parameters import physics, running, values
from ase_adaptive.parameters.kpts import read_kpts
from ase_adaptive.parameters.unknown import explain_unknown
from ase_adaptive.parameters.values import optional


class Keyword(NamedTuple):
    default: Any
    read: values.Reader
    changes_results: bool = True
    saved: bool = True  # in trajectories, databases and restart files


KEYWORDS = {
    "xc": Keyword("PBE", physics.xc),
    "pseudopotentials": Keyword("gth", physics.pseudopotentials),
    "ecut": Keyword(None, optional(physics.ecut)),
    "ecut_smoothing": Keyword(0.0, values.non_negative),
    "kpts": Keyword(None, optional(read_kpts)),
    "smearing": Keyword(("gaussian", 0.1), optional(physics.smearing)),
    "nbands": Keyword(None, optional(values.integer)),
    "charge": Keyword(0.0, values.number),
    "spinpol": Keyword(None, optional(values.flag)),
    "fixmagmom": Keyword(False, physics.fixmagmom),
    "electrostatics": Keyword("auto", partial(values.choice, names=("auto", "periodic", "dipole", "isolated"))),
    "hubbard": Keyword(None, optional(physics.hubbard)),
    "dispersion": Keyword(None, optional(partial(values.choice, names=("d3bj", "d4")))),
    "symmetry": Keyword(True, values.flag),
    "gpts": Keyword(None, optional(values.three_sizes)),
    "damping": Keyword("adaptive", running.damping),
    "preconditioner": Keyword("auto", partial(values.choice, names=("auto", "ldos", "kerker", "none"))),
    "anderson": Keyword("auto", running.anderson),
    "convergence": Keyword({}, running.convergence),
    "maxiter": Keyword(100, values.integer, changes_results=False),
    "warm_start": Keyword(True, values.flag, changes_results=False),
    "precision": Keyword("mixed", partial(values.choice, names=("mixed", "double"))),
    "max_memory": Keyword(None, optional(values.positive), changes_results=False),
    "threads": Keyword(None, optional(values.integer), changes_results=False, saved=False),
    "txt": Keyword("-", optional(running.txt), changes_results=False, saved=False),
    "checkpoint": Keyword(None, optional(values.path), changes_results=False, saved=False),
    "communicator": Keyword(None, optional(running.communicator), changes_results=False, saved=False),
    "bandpath": Keyword(None, optional(running.bandpath), changes_results=False, saved=False),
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
RUNTIME_KEYWORDS = frozenset(name for name, keyword in KEYWORDS.items() if not keyword.changes_results)
UNSAVED_KEYWORDS = frozenset(name for name, keyword in KEYWORDS.items() if not keyword.saved)
