"""The shells on which U acts."""

from ase.units import Hartree

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import HubbardSetting
from ase_adaptive.pseudo.base import AtomicOrbital, Pseudopotential, projection_shells
from ase_adaptive.terms.occupation_matrices import HubbardSite


def choose_hubbard_sites(
    settings: tuple[HubbardSetting, ...], pseudos: tuple[Pseudopotential, ...]
) -> tuple[HubbardSite, ...]:
    """An entry for an atom overrides one for its element. Entries for absent elements are ignored."""
    strengths: dict[tuple[int, int], float] = {}
    for setting in sorted(settings, key=lambda setting: isinstance(setting.target, int)):
        if isinstance(setting.target, int) and setting.target >= len(pseudos):
            raise BadInput(f"hubbard names atom {setting.target}, but there are only {len(pseudos)} atoms.")
        for atom, pseudo in enumerate(pseudos):
            if setting.target in (atom, pseudo.symbol):
                strengths[atom, _shell_number(pseudo, setting.shell)] = setting.u / Hartree
    return tuple(HubbardSite(atom, shell, u) for (atom, shell), u in sorted(strengths.items()) if u)


def _shell_number(pseudo: Pseudopotential, label: str | None) -> int:
    shells = projection_shells(pseudo)
    shell = next((s for s in shells if s.label.lower() == label), None) if label else _correlated_shell(shells)
    if shell is None:
        example = f"{{'{pseudo.symbol}': {{'{shells[-1].label}': U}}}}"
        raise BadInput(
            f"hubbard asks for {'the ' + label if label else 'a d or f'} shell of {pseudo.symbol}, but {pseudo.name} "
            f"has {', '.join(shell.label for shell in shells)}. Name one: {example}."
        )
    return shells.index(shell)


def _correlated_shell(shells: list[AtomicOrbital]) -> AtomicOrbital | None:
    """The d or f shell that a user means, going by the free atom."""
    candidates = [shell for shell in shells if shell.radial.l >= 2]
    occupied = [shell for shell in candidates if shell.occupation > 0]
    if partly_filled := [shell for shell in occupied if shell.occupation < 4 * shell.radial.l + 2]:
        return max(partly_filled, key=lambda shell: shell.radial.l)  # 4f in Ce and Gd, not 5d
    if occupied:
        return max(occupied, key=lambda shell: shell.label)  # the outermost: 5d in Au, not 4f
    return min(candidates, key=lambda shell: shell.radial.l, default=None)
