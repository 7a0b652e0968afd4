"""Feed mutations of valid input to each reader. In the root of a clone:

    python -m scripts.fuzzing SECONDS_PER_READER [--readers upf2 restart ...] [--files FOLDER] [--seed N]

FOLDER holds more pseudopotentials to start from. Every outcome must be a result or our own error, and come quickly.
"""

import argparse
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

from scripts.fuzzing import READERS, trials

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("seconds", type=float, help="of processor time")
parser.add_argument("--readers", nargs="+", default=READERS, choices=READERS)
parser.add_argument("--files", type=Path)
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
folder = Path(tempfile.mkdtemp(prefix="fuzzing-"))
print(f"An input that fails is left at {folder / 'mutant'}", flush=True)
for reader in arguments.readers:
    outcomes, end = Counter[str](), time.process_time() + arguments.seconds
    for is_read in trials(reader, folder, arguments.seed, arguments.files):
        outcomes["read" if is_read else "refused"] += 1
        if time.process_time() > end:
            break
    print(reader, dict(outcomes), flush=True)
shutil.rmtree(folder)
