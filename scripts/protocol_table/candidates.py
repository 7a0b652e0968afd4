"""The data sets that an element could take, and the error that each is expected to have in a protocol."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from ase.units import Hartree

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters.protocols import PROTOCOLS, Protocol
from ase_adaptive.pseudo import tables
from ase_adaptive.pseudo.base import Pseudopotential
from ase_adaptive.pseudo.download import cached_path, is_installed, local_file
from ase_adaptive.pseudo.files import read_pseudopotential
from benchmarks.reference_crystals import Fit
from scripts.protocol_table.checks import Checks, Cutoffs

# The column of each table among the published fits.
FITTED = {"gpaw": "gpaw_v0", "sssp-precision": "sssp_precision_v0", "jth": "jth_v0", "pseudodojo-0.5": "dojo05_v0"}
# A table's hint may be this much above a protocol's cutoff.
HINT_SLACK = 1.1
# What counts as converged: the cutoffs of the best protocol, or this much more than the data set asks for.
CONVERGED = 1.3
# GPAW's tagged files have no fits, so they are compared with its default ones. The light ones need less.
COMPARED_IN, NEWER_AT, LIGHT_AT = ("sc", "XO", "XO2"), Cutoffs(900.0, 3600.0), Cutoffs(500.0, 2000.0)


@dataclass(eq=False)
class Candidate:
    table: str
    entry: tables.Entry  # for PBE
    fits: dict[str, Fit]  # of its element, by structure
    checks: Checks

    @cached_property
    def file(self) -> Path | None:
        """Nothing is downloaded."""
        if is_installed(self.entry.family):
            return local_file(self.entry)
        return path if (path := cached_path(self.entry)).exists() else None

    @cached_property
    def pseudo(self) -> Pseudopotential | None:
        try:
            return self.file and read_pseudopotential(self.file)
        except BadInput:
            return None

    @property
    def is_refused(self) -> bool:
        return self.file is not None and self.pseudo is None

    @property
    def is_light(self) -> bool:
        return self.table in tables.GPAW_LIGHT

    @property
    def serves_orbital_dependence(self) -> bool:
        """Norm-conserving files do, and GPAW's, which hold the core's kinetic energy density and exact exchange."""
        is_norm_conserving = self.pseudo.augmentation is None if self.pseudo else self.table.startswith("pseudodojo")
        return is_norm_conserving or is_installed(self.entry.family)

    def is_made_for(self, functional: str) -> bool:
        """Whether ``table_for`` has a file that is made for this functional, in the same way as that for PBE."""
        if self.table == "pseudodojo-0.5" and functional != "PBE" and self.entry.ecut is None:
            return False  # version 0.5 mended this element, and only for PBE
        family = tables.ALL_TABLES.get(self.table_for(functional), {}).get(functional)
        return family is not None and self.entry.symbol in family.entries

    def table_for(self, functional: str) -> str:
        is_apart = self.table == "pseudodojo-0.5" and functional in ("PBEsol", "LDA")
        return f"pseudodojo-0.4.1-{functional.lower()}" if is_apart else self.table

    @cached_property
    def hint(self) -> float:
        """In eV. GPAW gives none."""
        if self.entry.ecut or is_installed(self.entry.family):
            return (self.entry.ecut or 0.0) * Hartree
        return self.pseudo.ecut * Hartree if self.pseudo else math.inf

    def suits(self, protocol: Protocol) -> bool:
        return self.hint <= HINT_SLACK * protocol.ecut

    @cached_property
    def converged_error(self) -> float:
        """The mean size of the error of its volumes, in per cent. Infinite if it is not known."""
        if errors := list(self._published(self.table).values()):
            return float(np.mean(np.abs(errors)))
        if not (self.file and is_installed(self.entry.family) and (default := self._published("gpaw"))):
            return math.inf
        # The default's published errors, moved by what this file changes.
        files = self.file, local_file(tables.TABLES["gpaw"]["PBE"].entries[self.entry.symbol])
        cutoffs = LIGHT_AT if self.is_light else NEWER_AT
        own, theirs = (
            np.array([self.checks.volume_error(self.fits[name], file, cutoffs) for name in COMPARED_IN])
            for file in files
        )
        before = np.array([default[name] for name in COMPARED_IN])
        after = abs(before + own - theirs).mean()
        return _size(max(after, np.mean(np.abs(list(default.values()))) + after - abs(before).mean()))

    def cutoff_error(self, protocol: Protocol) -> float:
        """How far the protocol's cutoffs move the volume of the simple cubic crystal, in per cent."""
        if not (self.file and self.pseudo and self.fits):
            return 0.0
        best, own = PROTOCOLS["precise-1"], Cutoffs(protocol.ecut, protocol.ecut_density)
        ecut = max(best.ecut, round(CONVERGED * self.pseudo.ecut * Hartree))
        asked = max(self.pseudo.density_over_ecut * self.pseudo.ecut, self.pseudo.least_ecut_density) * Hartree
        converged = Cutoffs(ecut, max(best.ecut_density, 4 * ecut, round(asked)))
        if own == converged:
            return 0.0
        low, high = (self.checks.volume_error(self.fits["sc"], self.file, cutoffs) for cutoffs in (own, converged))
        return _size(low - high)

    def force_on_grid(self, protocol: Protocol) -> float:
        return self.checks.force_on_grid(self.entry.symbol, self.file, protocol) if self.file else 0.0

    def _published(self, table: str) -> dict[str, float]:
        column = FITTED.get(table, "")
        fits = {name: fit for name, fit in self.fits.items() if fit.get(column)}
        return {name: 100 * (float(fit[column]) / float(fit["ae_v0"]) - 1) for name, fit in fits.items()}


def _size(error: float) -> float:
    return math.inf if math.isnan(error) else abs(float(error))
