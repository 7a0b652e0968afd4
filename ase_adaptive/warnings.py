"""A class for each kind of warning, so that users can filter it. This module is public."""


class AdaptiveDFTWarning(UserWarning):
    """The base of them all."""


class CutStructureWarning(AdaptiveDFTWarning):
    """The structure is longer than its box along an open axis."""


class ThinVacuumWarning(AdaptiveDFTWarning):
    """Atoms are near their images along an axis that is not periodic."""


class MissingSpinWarning(AdaptiveDFTWarning):
    """The calculation has no spin, but the structure probably has a moment."""


class OddElectronsWarning(AdaptiveDFTWarning):
    """A molecule with an odd number of electrons is calculated without spin."""


class IgnoredChargesWarning(AdaptiveDFTWarning):
    """The initial charges of the atoms contradict ``charge``."""


class ChargedSlabWarning(AdaptiveDFTWarning):
    """The energy of a charged slab or wire depends on the vacuum."""


class ChargedMoleculeWarning(AdaptiveDFTWarning):
    """A charged molecule meets its images, since its box is periodic."""


class UncorrectedDipoleWarning(AdaptiveDFTWarning):
    """The dipole of a slab or molecule meets its images, since the cell is periodic."""


class CoarseMeshWarning(AdaptiveDFTWarning):
    """A density of k-points was probably meant as a spacing, or the reverse."""


class AsymmetricMeshWarning(AdaptiveDFTWarning):
    """The k-point mesh has less symmetry than the crystal."""


class ReducedKPointsWarning(AdaptiveDFTWarning):
    """A tool of ASE takes the irreducible k-points for the whole mesh."""


class WastedKPointsWarning(AdaptiveDFTWarning):
    """There are several k-points along an axis that is not periodic."""


class BandPathWarning(AdaptiveDFTWarning):
    """A band path was made for another lattice."""


class FunctionalMismatchWarning(AdaptiveDFTWarning):
    """A pseudopotential was made for another functional."""


class LowCutoffWarning(AdaptiveDFTWarning):
    """``ecut`` is far below what a pseudopotential needs."""


class TooFewBandsWarning(AdaptiveDFTWarning):
    """``nbands`` leaves out a band that would hold electrons."""


class NoGapWarning(AdaptiveDFTWarning):
    """``smearing=None`` meets a metal or an open shell."""


class FractionalOccupationWarning(AdaptiveDFTWarning):
    """The smearing gives a molecule fractional occupations."""


class SlopingVacuumWarning(AdaptiveDFTWarning):
    """There is a field between a slab and its images."""


class LostConstraintWarning(AdaptiveDFTWarning):
    """A constraint cannot be saved or restored."""


class OutputWarning(AdaptiveDFTWarning):
    """The log or the checkpoint cannot be written. The calculation goes on."""


class LauncherWarning(AdaptiveDFTWarning):
    """srun has started several tasks without MPI, so each does the whole calculation."""


class MemoryLimitWarning(AdaptiveDFTWarning):
    """The first geometry fits into the memory, but later ones would not."""


class OverlappingSpheresWarning(AdaptiveDFTWarning):
    """The augmentation spheres of two atoms overlap further than their data sets were made for."""


class FailedStartWarning(AdaptiveDFTWarning):
    """A start of a magnetic search has failed. The others go on."""


class MixedCutoffsWarning(AdaptiveDFTWarning):
    """The rows of a batch have different cutoffs, so their energies cannot be subtracted."""


class SaddleWarning(AdaptiveDFTWarning):
    """A state with less symmetry may be lower, and ``ground_state=True`` would look for it."""


class MissingSpinOrbitWarning(AdaptiveDFTWarning):
    """The heaviest element has a data set without spin-orbit coupling."""


class SpinorsCountedTwiceWarning(AdaptiveDFTWarning):
    """A tool of ASE takes spinors for bands that hold two electrons."""
