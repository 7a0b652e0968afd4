import re
from pathlib import Path

from ase_adaptive import warnings


def test_troubleshooting_names_the_class_of_every_warning():
    page = (Path(__file__).parents[1] / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    classes = {name for name in vars(warnings) if name.endswith("Warning")}
    assert set(re.findall(r"`(\w+Warning)`", page)) == classes | {"UserWarning"}
