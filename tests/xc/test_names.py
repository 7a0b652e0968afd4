import pytest

from ase_adaptive.errors import BadInput
from ase_adaptive.xc import get_functional


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("lda", "LDA"),
        (" pbe ", "PBE"),
        ("PBE-sol", "PBEsol"),
        ("REVPBE", "revPBE"),
        ("rpbe", "RPBE"),
        ("hse-06", "HSE06"),
        ("pbe0", "PBE0"),
        ("r²SCAN", "r2SCAN"),
    ],
)
def test_any_letter_case(typed, name):
    assert get_functional(typed).name == name


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["HSE03", "PBEsol0", "B3LYP", "HF", "wB97X-D", "HYB_GGA_XC_PBEH", "SCAN0"], "hybrid"),
        (["SCAN", "rSCAN", "TPSS", "M06-L"], 'write xc="MGGA_X_'),
        (["mBJ", "SCAN-L", "r2SCAN-L"], "Laplacian"),
        (["vdW-DF2", "BEEF-vdW", "optB88-vdW", "rVV10", "GGA_XC_VV10"], "van der Waals"),
        (["PBE-D3", "PBE+D4", "PBE-D3(BJ)", "r2SCAN-D4", "HSE06-D3"], "dispersion="),
        (["PBE+U"], "hubbard="),
        (["BLYP"], r"GGA_X_B88\+GGA_C_LYP"),
        (["PBEsl"], "Did you mean 'PBEsol'"),
        (["", "+", "GGA_X_PBE+"], "Unknown functional"),
    ],
)
def test_refusals_say_what_to_do(names, message):
    for name in names:
        with pytest.raises(BadInput, match=message):
            get_functional(name)
