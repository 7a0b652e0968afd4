"""``python -m ase_adaptive``."""

import sys

from ase_adaptive.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
