"""One spelling for the functional that a pseudopotential was made with."""

import re

# All parametrisations of the electron gas count as LDA: their pseudopotentials are interchangeable.
_BY_WORDS = {
    "LDA": ("LDA", "PZ", "PW", "VWN", "PADE", "SLA PZ", "SLA PW", "SLA VWN"),
    "PBE": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    "PBEsol": ("PBESOL", "SLA PW PSX PSC"),
    "revPBE": ("REVPBE", "SLA PW REVX PBC", "SLA PW RPB PBC"),
    "RPBE": ("RPBE", "SLA PW HHNX PBC"),
    "PW91": ("PW91", "SLA PW GGX GGC"),
    "BLYP": ("BLYP", "SLA LYP B88 BLYP"),
    "BP": ("BP", "SLA PZ B88 P86"),
}
_BY_LIBXC_NAMES = {
    "LDA": ("LDA_X+LDA_C_PW", "LDA_X+LDA_C_PW_MOD", "LDA_X+LDA_C_PZ", "LDA_X+LDA_C_VWN", "LDA_XC_TETER93"),
    "PBE": ("GGA_X_PBE+GGA_C_PBE",),
    "PBEsol": ("GGA_X_PBE_SOL+GGA_C_PBE_SOL",),
    "revPBE": ("GGA_X_PBE_R+GGA_C_PBE",),
    "RPBE": ("GGA_X_RPBE+GGA_C_PBE",),
}
# ABINIT's pspxc; a negative one is a pair of libxc numbers.
_BY_ABINIT_CODE = {
    "LDA": (1, 2, 7, -20, -1007, -1009, -1012, -1013),
    "PBE": (11, -101130),
    "PBEsol": (-116133,),
    "revPBE": (14, -102130),
    "RPBE": (15, -117130),
    "BLYP": (18, -106131),
}


def normalised_functional(spelling: str) -> str | None:
    """The usual name of a functional. An unknown one keeps its words, and a blank is None."""
    parts = set(spelling.upper().replace(" ", "").split("+"))
    for name, spellings in _BY_LIBXC_NAMES.items():
        if any(parts == set(known.split("+")) for known in spellings):
            return name
    words = " ".join(word for word in re.split(r"[\s-]+", spelling.upper()) if word not in ("", "NOGX", "NOGC"))
    return next((name for name, spellings in _BY_WORDS.items() if words in spellings), words[:60] or None)


def functional_of_abinit_code(code: int) -> str | None:
    if code == 0:
        return None
    return next((name for name, codes in _BY_ABINIT_CODE.items() if code in codes), f"ABINIT's pspxc {code}")
