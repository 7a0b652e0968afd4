"""What the log tells."""

import io
from pathlib import Path

import pytest
from ase.calculators.calculator import SCFError

from tests.calculations import TIGHT, WHOLE_CALCULATIONS, hydrogen, silicon
from tests.pseudo_files import write_upf

pytestmark = WHOLE_CALCULATIONS


def test_choices_steps_and_results(capsys: pytest.CaptureFixture[str]) -> None:
    atoms = silicon(txt="-")
    energy, text = atoms.get_potential_energy(), capsys.readouterr().out
    for expected in "GTH-PADE-q4", "120.0 eV, as given", "2×1×1", "MB", "Transforms      matrix", "Warning: ecut=120":
        assert expected in text
    assert all(f"{record.free_energy:.8f}" in text for record in atoms.calc.scf_history)
    assert f"{energy:.8f}" in text and "Ewald" in text and "Spin" not in text and "PW92" not in text


def test_a_later_calculation_tells_what_changed_and_a_new_log_everything() -> None:
    first, second = io.StringIO(), io.StringIO()
    atoms = silicon(txt=first)
    atoms.get_forces()
    atoms.set_cell(atoms.cell * 1.005, scale_atoms=True)
    atoms.get_forces()
    later = first.getvalue().partition("Next calculation")[2]
    assert "held from an earlier cell" in later and "Cutoff" not in later and "Warning" not in later
    atoms.calc.set(txt=second)
    atoms.positions[0, 0] += 0.01
    atoms.get_forces()
    assert "Cutoff" in second.getvalue()


def test_spin_is_announced_even_on_an_ascii_terminal() -> None:
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    hydrogen(2.8, (1, 1), txt=stream).get_forces()
    stream.seek(0)
    text = stream.read()
    assert "collinear, from a moment of 2" in text and "Moment          2.0000" in text


@pytest.mark.filterwarnings("ignore:The calculation uses LDA")
@pytest.mark.parametrize("xc", ["PBE", "LDA"])
def test_the_published_digits_are_named_where_they_matter(xc: str, tmp_path: Path) -> None:
    atoms = silicon(xc=xc, pseudopotentials={"Si": write_upf(tmp_path / "Si.upf", ("Si", "GTH-PBE-q4"))})
    assert ("published digits of PW92" in atoms.calc.describe(atoms)["summary"]) == (xc == "PBE")


def test_a_failure_is_logged(tmp_path: Path) -> None:
    with pytest.raises(SCFError):
        silicon(txt=tmp_path / "log", maxiter=1, convergence=TIGHT).get_forces()
    assert "Failed: The SCF has not converged" in (tmp_path / "log").read_text(encoding="utf-8")


def test_no_log_is_silent(capsys: pytest.CaptureFixture[str]) -> None:
    silicon(txt=None).get_forces()
    assert capsys.readouterr().out == ""


def test_a_warning_points_at_the_users_line() -> None:
    with pytest.warns(UserWarning, match="far below") as caught:
        silicon().get_forces()
    assert caught[0].filename == __file__
