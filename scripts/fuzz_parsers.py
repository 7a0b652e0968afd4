"""Feed mutations of valid files to each pseudopotential reader.

    python scripts/fuzz_parsers.py SECONDS_PER_PARSER [FOLDER_OF_MORE_SEED_FILES] [--seed N]

Every outcome must be a pseudopotential with finite values, or the package's own error, and must come quickly.
"""

import argparse
import gzip
import random
import re
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import count, takewhile
from pathlib import Path

import numpy as np

# The writers of valid files live with the tests.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from ase_adaptive.errors import BadInput
from ase_adaptive.pseudo.files import SUFFIXES, read_pseudopotential
from tests.pseudo_files import write_cp2k, write_hgh, write_psp8, write_upf

SLOWEST_SECONDS = 5.0
AWKWARD_WORDS = (
    *(b"0", b"-1", b"1", b"2", b"3", b"4", b"7", b"0.5", b"1e-300", b"1e29", b"-1e29", b"1e999", b"nan", b"inf"),
    *(b"99999999999", b"1_0", b"", b"-", b".", b",", b"T", b"F", b"x", b'"', b"'", b"<", b">", b"/>", b"<!--", b"#"),
    *(b"\n", b"\x00", b"\xff", b"\xc2\xb2", b"<PP_R>", b"</PP_R>", b"<PP_INFO>", b"&amp;", b"__import__('os')"),
)


def seed_files(folder: Path, extra: Path | None = None) -> dict[str, list[bytes]]:
    """Valid files, by the parser that they reach. Ours are written to `folder`."""
    silicon, iron, hydrogen = ("Si", "GTH-PADE-q4"), ("Fe", "GTH-PADE-q8"), ("H", "GTH-PBE-q1")
    scratch = folder / "seed"
    seeds = defaultdict(list)
    for entry in (silicon, iron, hydrogen):
        core = entry is silicon
        seeds["upf2"].append(write_upf(scratch, entry, core, mesh="log", orbitals=entry is not hydrogen).read_bytes())
        seeds["upf1"].append(write_upf(scratch, entry, core, mesh="log", version=1).read_bytes())
        seeds["psp8"].append(write_psp8(scratch, entry, core).read_bytes())
        seeds["gth"].append(write_cp2k(scratch, entry).read_bytes())
        seeds["hgh"] += [write_hgh(scratch, entry, pspcod).read_bytes() for pspcod in (3, 10)]
    for path in sorted(extra.iterdir()) if extra else ():
        kind = path.suffix[1:].lower()
        if kind in SUFFIXES:
            content = path.read_bytes()
            seeds[kind + ("2" if b"<UPF" in content else "1") if kind == "upf" else kind].append(content)
    seeds["gzip"] = [gzip.compress(seeds[kind][0], mtime=0) for kind in ("gth", "upf1")]
    return dict(seeds)


def mutate(content: bytes, rng: random.Random) -> bytes:
    lines = content.split(b"\n")
    # Most lines are bulk data, and most of the logic reads the others.
    structural = [i for i, line in enumerate(lines) if len(line) < 40 or b"<" in line or b"=" in line] or [0]
    at = rng.choice(structural) if rng.random() < 0.7 else rng.randrange(len(lines))
    words = list(re.finditer(rb"[\w.+-]+", lines[at]))
    match rng.randrange(10):
        case 0:
            return content[: rng.randrange(len(content) + 1)]
        case 1:
            position = rng.randrange(len(content) + 1)
            return content[:position] + rng.randbytes(1) + content[position + 1 :]
        case 2:
            del lines[at : at + rng.choice((1, 1, 2, 50))]
        case 3:
            lines[at:at] = [lines[at]] * rng.choice((1, 1, 30, 3000))
        case 4:
            lines.insert(rng.choice(structural), lines.pop(at))
        case 5:
            lines[at] = re.sub(rb"\d", lambda digit: b"%d" % rng.randrange(10), lines[at], count=rng.randrange(4))
        case _ if words:
            start, end = rng.choice(words).span()
            lines[at] = lines[at][:start] + rng.choice(AWKWARD_WORDS) + lines[at][end:]
    return b"\n".join(lines)


def outcome(path: Path) -> str:
    """Whether the file is read or refused. Anything else is raised."""
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            _use(path)
            result = "read"
        except BadInput as error:
            assert path.name in str(error), f"the message does not name the file: {error}"
            result = "refused"
    assert time.process_time() - start < SLOWEST_SECONDS, "too slow"
    return result


def _use(path: Path) -> None:
    pseudo = read_pseudopotential(path)
    functions = [pseudo.local, pseudo.core, pseudo.atom.density, pseudo.atom.spin_density]
    functions += [projector for channel in pseudo.channels for projector in channel.projectors]
    functions += [orbital.radial for orbital in pseudo.atom.orbitals]
    q = np.linspace(0, 3.9, 5)
    assert all(np.isfinite([f.form_factor(q), f.slope(q)]).all() for f in functions if f is not None)
    assert 0 < pseudo.ecut < np.inf


def trials(seeds: list[bytes], seed: int, path: Path) -> Iterator[str]:
    """An endless, repeatable series of outcomes. After a failure, `path` holds the file that caused it."""
    for trial in count():
        rng = random.Random(f"{seed} {trial}")
        content = rng.choice(seeds)
        for _ in range(rng.choice((1, 1, 2, 4))):
            content = mutate(content, rng)
        path.write_bytes(content)
        yield outcome(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seconds", type=float, help="for each parser")
    parser.add_argument("folder", type=Path, nargs="?", help="more valid files to start from")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    scratch = Path(tempfile.mkdtemp(prefix="fuzz-parsers-"))
    print(f"A file that fails is left at {scratch / 'mutant'}")
    for kind, seeds in seed_files(scratch, arguments.folder).items():
        end = time.monotonic() + arguments.seconds
        outcomes = trials(seeds, arguments.seed, scratch / "mutant")
        print(kind, dict(Counter(takewhile(lambda _, end=end: time.monotonic() < end, outcomes))), flush=True)
    for path in scratch.iterdir():
        path.unlink()
    scratch.rmdir()


if __name__ == "__main__":
    main()
