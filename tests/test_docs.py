"""The manual and the examples, held to the product."""

import ast
import os
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.calculations import run_script

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {example.stem: example for example in sorted(ROOT.glob("examples/*.py"))}
# Those that take seconds and download nothing, with a pattern for the answer.
QUICK_EXAMPLES = {
    "first_calculation": r"Energy: (-11\.76\d+) eV(?s:.*)From the file: \1 eV",
    "bands": r"Gap: 0\.5\d eV",
    "cube_files": r"holds 2\.000 electrons",
    "dynamics": r"NPT.*\n +-14\.",
    "magnet": r"Total moment: (1\.9|2\.0)\d\n.* 0\.4\d eV higher",
    "paw_oxide": r"u = 0\.30[3-5]",
    "relaxation": r"FIRE: .* bond 2\.35",
    "spin_orbit_bands": r"Split-off energy: 0\.3[345] eV",
}
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# A message of one of these needs a row in the manual, like a warning.
EXPLAINED = {"BadInput", "InputError", "CalculatorSetupError", "SCFError", "MissingLibrary", "PropertyNotPresent"}


def text_of(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def blocks(page: Path, language: str) -> list[str]:
    return [code for kind, code in FENCED.findall(text_of(page)) if kind == language]


def prose(page: Path) -> str:
    return FENCED.sub("", text_of(page))


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def output_of(code: str, folder: Path) -> str:
    result = run_script(code, folder, MPLBACKEND="Agg", PYTHONUTF8="1")
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if blocks(page, "python")])
def test_python_blocks_run_as_written(name: str, tmp_path: Path) -> None:
    with_mpi = os.environ.get("CI") or find_spec("mpi4py")
    code = [block for block in blocks(PAGES[name], "python") if with_mpi or "mpi4py" not in block]
    assert output_of("\n".join([*code, "print('the end')"]), tmp_path).endswith("the end\n")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name: str) -> None:
    page, broken = PAGES[name], []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    scripts = re.findall(r"\b(?:benchmarks|examples|scripts|tests)/[\w/]+\.py", text_of(page))
    assert broken + [script for script in scripts if not (ROOT / script).exists()] == []


@pytest.mark.parametrize("name", ["tour.md", "development.md", "scf.md"])
def test_the_code_that_a_page_points_to_exists(name: str) -> None:
    """Each file and folder in backquotes, and each name in a phrase such as "`converge` in `run/converge.py`"."""
    text, package = prose(PAGES[name]), ROOT / "ase_adaptive"
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", text)
    assert len(paths) > 4
    assert [path for path in paths if not (ROOT / path).exists() and not any(package.rglob(path))] == []
    for dotted, path in re.findall(r"`([\w.]+)`,?\s(?:in|of)\s`([\w/]+\.py)`", text):
        for part in dotted.split("."):
            assert re.search(rf"(?m)(?:def|class) {part}\b|^{part}\b", text_of(package / path)), (dotted, path)


def test_readme_lists_every_page_and_the_manual_every_example() -> None:
    assert set(re.findall(r"\| \[.*\]\(docs/(\w+\.md)\)", text_of(ROOT / "README.md"))) == set(PAGES) - {"README.md"}
    assert set(re.findall(r"examples/(\w+)\.py", "".join(map(text_of, PAGES.values())))) == set(EXAMPLES)


def test_ci_ends_with_the_readmes_test_command() -> None:
    (command,) = (block for block in blocks(ROOT / "README.md", "sh") if "pytest" in block)
    assert text_of(ROOT / ".ci" / "run").endswith("\n" + command)


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_compiles_and_uses_only_the_public_interface(name: str) -> None:
    source = text_of(EXAMPLES[name])
    compile(source, name, "exec")
    assert set(re.findall(r"^(?:from|import) (ase_adaptive\S*)", source, re.MULTILINE)) == {"ase_adaptive"}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK_EXAMPLES)
def test_example_gives_its_answer(name: str, tmp_path: Path) -> None:
    output = output_of(text_of(EXAMPLES[name]), tmp_path)
    assert re.search(QUICK_EXAMPLES[name], output), output


def wording(node: ast.AST) -> str:
    """The strings under a node, in order, with … for whatever is filled in."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    return "…" if isinstance(node, ast.FormattedValue) else "".join(map(wording, ast.iter_child_nodes(node)))


def messages(tree: ast.AST) -> list[str]:
    """The errors and warnings that have a sentence of their own."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in {*EXPLAINED, "warn"}:
            found.append(wording(node))
        elif isinstance(node, ast.FunctionDef) and node.name.endswith("_warnings"):
            found += [wording(part) for part in ast.walk(node) if isinstance(part, ast.Yield)]
    return [message for message in found if len(message.split()) > 5]


def test_troubleshooting_quotes_every_message_and_no_other() -> None:
    tables = re.findall(r"^\| Message \|.*\n((?:\|.*\n)+)", text_of(PAGES["troubleshooting.md"]), re.MULTILINE)
    quotes = [quote for row in "".join(tables).splitlines() for quote in re.findall("`(.*?)`", row.split("|")[1])]
    patterns = [re.compile(".*".join(map(re.escape, quote.split("…")))) for quote in quotes]
    trees = {path: ast.parse(text_of(path)) for path in (ROOT / "ase_adaptive").rglob("*.py")}
    nodes = (node for tree in trees.values() for node in ast.walk(tree))
    strings = "\n".join(wording(node) for node in nodes if isinstance(node, ast.Constant | ast.JoinedStr))
    assert [quote for quote, pattern in zip(quotes, patterns, strict=True) if not pattern.search(strings)] == []

    given = [
        message
        for path, tree in trees.items()
        if path.relative_to(ROOT).parts[1] not in ("cli", "jobs")  # these name the option that mends the fault
        for message in messages(tree)
    ]
    assert len(given) > 80
    assert [message for message in given if not any(pattern.search(message) for pattern in patterns)] == []
