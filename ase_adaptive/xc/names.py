"""From the name that a user types to a functional, or to the reason why there is none."""

import re
from difflib import get_close_matches

from ase_adaptive.errors import BadInput
from ase_adaptive.xc.builtin import BUILT_IN
from ase_adaptive.xc.functional import Functional
from ase_adaptive.xc.hybrids import HYBRIDS
from ase_adaptive.xc.libxc import from_libxc

_NAMED: list[Functional] = [*BUILT_IN, *(hybrid.semilocal for hybrid in HYBRIDS.values())]
_BY_NAME = {functional.name.upper(): functional for functional in _NAMED}

_CHOICES = (
    f"Use one of {', '.join(functional.name for functional in _NAMED)}, "
    'or with pylibxc any libxc LDA, GGA or meta-GGA, such as "GGA_X_B88+GGA_C_LYP".'
)

# Matched against the name in capitals, without hyphens and spaces. The first match wins.
_UNSUPPORTED = (
    (
        r"^[A-Z][A-Z0-9]*\+?D[234](\(?BJ\)?)?$",
        'includes a dispersion correction, which is set apart: dispersion="d3bj" or "d4".',
    ),
    (r"\+U$", 'includes a Hubbard term, which is set apart: hubbard={"Ni": 6.0}.'),
    (
        r"(^|\+)HYB_|^(HSE|PBE0|PBEH|PBESOL0|SCAN0|TPSSH|B3|CAM|LC|WB97|M06(?!L)|(HF|EXX)$)",
        "is a hybrid functional that is not built in. HSE06 and PBE0 are, and exchange={'fraction': ..., 'omega': ...} "
        "varies them.",
    ),
    (
        r"^(MBJ|TB09|(R2?)?SCANL)$",
        "needs the Laplacian of the density, which is not implemented.",
    ),
    (
        r"VDW|VV10",
        'has nonlocal van der Waals correlation, which is not implemented. Add dispersion="d3bj" or "d4" to a GGA.',
    ),
)

_LIBXC_SPELLINGS = {
    "AM05": "GGA_X_AM05+GGA_C_AM05",
    "BLYP": "GGA_X_B88+GGA_C_LYP",
    "BP86": "GGA_X_B88+GGA_C_P86",
    "M06L": "MGGA_X_M06_L+MGGA_C_M06_L",
    "MBEEF": "MGGA_X_MBEEF+GGA_C_PBE_SOL",
    "MS2": "MGGA_X_MS2+GGA_C_REGTPSS",
    "PW91": "GGA_X_PW91+GGA_C_PW91",
    "PZ": "LDA_X+LDA_C_PZ",
    "REVTPSS": "MGGA_X_REVTPSS+MGGA_C_REVTPSS",
    "RSCAN": "MGGA_X_RSCAN+MGGA_C_RSCAN",
    "SCAN": "MGGA_X_SCAN+MGGA_C_SCAN",
    "TASK": "MGGA_X_TASK+LDA_C_PW",
    "TPSS": "MGGA_X_TPSS+MGGA_C_TPSS",
    "VWN": "LDA_X+LDA_C_VWN",
    "WC": "GGA_X_WC+GGA_C_PBE",
}


def get_functional(name: str) -> Functional:
    """A built-in functional, or a sum of libxc's such as "GGA_X_B88+GGA_C_LYP". Letter case is ignored.

    Of a hybrid it is the semilocal part.
    """
    key = re.sub(r"[\s-]", "", name).upper().replace("²", "2")
    if key in _BY_NAME:
        return _BY_NAME[key]
    for pattern, reason in _UNSUPPORTED:
        if re.search(pattern, key):
            raise BadInput(f"xc={name!r} {reason} {_CHOICES}")
    parts = tuple(key.split("+"))
    if all(re.fullmatch(r"(LDA|M?GGA)_\w+", part, re.ASCII) for part in parts):
        return from_libxc(parts)
    if key in _LIBXC_SPELLINGS:
        raise BadInput(f'xc={name!r} is not built in. With pylibxc installed, write xc="{_LIBXC_SPELLINGS[key]}".')
    nearest = get_close_matches(key, _BY_NAME, n=1, cutoff=0.5)
    guess = f" Did you mean {_BY_NAME[nearest[0]].name!r}?" if nearest else ""
    raise BadInput(f"Unknown functional xc={name!r}.{guess} {_CHOICES}")
