"""The promises of docs/development.md that import-linter cannot check."""

import sys
import warnings
from pathlib import Path
from traceback import walk_stack

import pytest

import ase_adaptive
from ase_adaptive.model import Model
from ase_adaptive.warnings import AdaptiveDFTWarning, LowCutoffWarning
from tests.calculations import WHOLE_CALCULATIONS, hydrogen

pytestmark = WHOLE_CALCULATIONS
PACKAGE = Path(ase_adaptive.__file__).parent


def test_forces_reach_the_model_within_six_frames(monkeypatch):
    evaluate, depths = Model.evaluate, []

    def counting(*arguments, **keywords):
        ours = [f for f, _ in walk_stack(sys._getframe()) if Path(f.f_code.co_filename).is_relative_to(PACKAGE)]
        depths.append(len(ours) + 1)
        return evaluate(*arguments, **keywords)

    monkeypatch.setattr(Model, "evaluate", counting)
    hydrogen().get_forces()
    assert 1 < depths[0] <= 6


def test_the_model_the_scf_and_restarts_know_no_optional_term():
    paths = [PACKAGE / "model.py", *(PACKAGE / "scf").rglob("*.py"), *(PACKAGE / "restart").glob("*.py")]
    assert len(paths) > 10
    assert [path.name for path in paths if "hubbard" in path.read_text(encoding="utf-8").lower()] == []


def test_a_kind_of_warning_can_be_filtered():
    assert issubclass(AdaptiveDFTWarning, UserWarning)
    with pytest.warns(LowCutoffWarning):
        hydrogen().get_forces()
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", LowCutoffWarning)
        hydrogen().get_forces()
