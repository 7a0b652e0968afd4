"""From what a database row or a trajectory has stored of a calculation to the keywords that repeat it."""

from collections.abc import Mapping, Sequence
from typing import Any

from ase import Atoms

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import Settings, normalise
from ase_adaptive.pseudo.library import load_pseudopotentials

# The choices that depend on earlier cells or on the release. All others follow from the keywords and the atoms.
PINNED = ("ecut", "kpts", "gpts")


def repeating_keywords(stored: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    holder, name = (stored.calc, "parameters") if isinstance(stored, Atoms) else (stored, "calculator_parameters")
    keywords = dict(holder.todict() if hasattr(holder, "resolved_parameters") else getattr(holder, name, None) or {})
    resolved = keywords.pop("resolved", None)
    if not isinstance(resolved, Mapping) or not resolved.keys() >= {*PINNED, "pseudopotentials"}:
        raise BadInput(
            "There is no stored calculation of AdaptiveDFT here. Give a database row, or atoms read from a trajectory, "
            "that were written after the energy was asked for."
        )
    keywords |= {name: resolved[name] for name in PINNED}
    if overrides.get("ecut", resolved["ecut"]) != resolved["ecut"]:
        # These were chosen for the stored cutoff.
        keywords = {name: value for name, value in keywords.items() if name not in ("gpts", "ecut_density", "ecut_xc")}
    if (
        overrides.get("ecut_density", resolved.get("ecut_density")) != resolved.get("ecut_density")
        or "ecut_xc" in overrides
    ):
        keywords["gpts"] = None
    sources = {name: value for name, value in overrides.items() if name in ("protocol", "pseudopotentials")}
    settings = Settings.from_mapping(normalise(keywords | sources))
    _check_digests(list(stored.symbols), settings.pseudopotentials, settings.xc, resolved["pseudopotentials"])
    return keywords | dict(overrides)


def _check_digests(symbols: Sequence[str], source: Any, functional: str, stored: Mapping[str, Any]) -> None:
    for atom, pseudo in enumerate(load_pseudopotentials(symbols, source, functional)):
        entry = stored.get(str(atom)) or stored.get(pseudo.symbol) or {}
        if entry.get("sha256") != pseudo.digest:
            raise BadInput(
                f"The stored calculation used another pseudopotential for {pseudo.symbol} ({entry.get('name')}): the "
                f"checksum of {pseudo.name} differs. Pass pseudopotentials= with the original file."
            )
