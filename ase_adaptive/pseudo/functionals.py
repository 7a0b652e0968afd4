"""One spelling for the functional that a pseudopotential was made with."""

import re

# All parametrisations of the electron gas count as LDA: their pseudopotentials are interchangeable.
_LOCAL_WORDS = {
    "LDA",
    "SLA",
    "RXC",
    "PZ",
    "PZ81",
    "CA",
    "PW",
    "PW92",
    "PWLDA",
    "VWN",
    "VWN5",
    "PADE",
    "TETER93",
    "HL",
    "GL",
}
_EMPTY_WORDS = {"", "NOGX", "NOGC", "NONE"}
# What is left of the names in pw.x's manner, in any order, once the local words are taken away.
_BY_GRADIENT_WORDS = {
    "PBE": ("PBE", "PBX PBC", "PBE PBC", "PBX PBE", "GGA PBE", "PBE96"),
    "PBEsol": ("PBESOL", "PSX PSC", "PBE SOL", "GGA PBESOL"),
    "revPBE": ("REVPBE", "REVX PBC", "RPB PBC", "REVX PBE", "RPB PBE"),
    "RPBE": ("RPBE", "HHNX PBC"),
    "PW91": ("PW91", "GGX GGC", "GGA PW91"),
    "BLYP": ("BLYP", "LYP B88 BLYP"),
    "BP": ("BP", "BP86", "B88 P86"),
}
_BY_LIBXC_NAMES = {
    "LDA": (
        "LDA_X+LDA_C_PW",
        "LDA_X+LDA_C_PW_MOD",
        "LDA_X+LDA_C_PZ",
        "LDA_X+LDA_C_PZ_MOD",
        "LDA_X+LDA_C_VWN",
        "LDA_XC_TETER93",
    ),
    "PBE": ("GGA_X_PBE+GGA_C_PBE",),
    "PBEsol": ("GGA_X_PBE_SOL+GGA_C_PBE_SOL",),
    "revPBE": ("GGA_X_PBE_R+GGA_C_PBE",),
    "RPBE": ("GGA_X_RPBE+GGA_C_PBE",),
    "PW91": ("GGA_X_PW91+GGA_C_PW91",),
    "BLYP": ("GGA_X_B88+GGA_C_LYP",),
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
_PW_INDICES = re.compile("XC" + r"-([0-9]{3}[IL])" * 6)
_BY_PW_INDICES: dict[tuple[int, ...], str] = {
    (1, 1, 0, 0): "LDA",
    (1, 4, 0, 0): "LDA",
    (1, 4, 3, 4): "PBE",
    (1, 4, 10, 8): "PBEsol",
    (1, 4, 4, 4): "revPBE",
    (1, 4, 44, 4): "RPBE",
}


def normalised_functional(spelling: str) -> str | None:
    """The usual name of a functional. An unknown one keeps its words, and a blank is None."""
    spelling = "".join(letter if letter.isprintable() else " " for letter in spelling[:200].upper())
    words = [word for word in re.split(r"[\s+,-]+", spelling) if word not in _EMPTY_WORDS]
    for name, spellings in _BY_LIBXC_NAMES.items():
        if any({word.removeprefix("XC_") for word in words} == set(known.split("+")) for known in spellings):
            return name
    if indexed := _PW_INDICES.fullmatch(spelling.strip()):
        return _of_pw_indices(indexed.groups()) or spelling.strip()
    gradient = set(words) - _LOCAL_WORDS
    # Exchange alone is not the LDA.
    if not gradient and set(words) - {"SLA", "RXC"}:
        return "LDA"
    for name, spellings in _BY_GRADIENT_WORDS.items():
        # The short name may follow its parts.
        if any(set(known.split()) in (gradient, gradient - {name.upper()}) for known in spellings):
            return name
    return " ".join(words)[:60] or None


def _of_pw_indices(indices: tuple[str, ...]) -> str | None:
    """pw.x writes the numbers of six parts, each marked I for its own numbering or L for libxc's."""
    from_libxc = [int(index[:3]) for index in indices if index[3] == "L"]
    own = tuple(int(index[:3]) * (index[3] == "I") for index in indices)
    if not any(own) and len(from_libxc) == 2:
        code = -1000 * from_libxc[0] - from_libxc[1]
        return next((name for name, codes in _BY_ABINIT_CODE.items() if code in codes), None)
    return None if from_libxc or any(own[4:]) else _BY_PW_INDICES.get(own[:4])


def functional_of_abinit_code(code: int) -> str | None:
    if code == 0:
        return None
    return next((name for name, codes in _BY_ABINIT_CODE.items() if code in codes), f"ABINIT's pspxc {code}")
