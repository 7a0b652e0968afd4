"""The syntax of a CIF. ASE's parser goes by lines, and drops the rows of a loop that are laid out otherwise."""

import re

# Each tag has a list of values. Tags are in lower case, with _ for the . of the newer dictionaries.
Block = dict[str, list[str]]

TOKEN = re.compile(
    r"""^[ \t]*;(?P<text>(?s:.*?))\n[ \t]*;|\#.*|(?P<mark>'{3}|"{3}|['"])(?P<quoted>.*?)(?P=mark)(?!\S)"""
    r"""|(?P<list>\[[^\]\n]*\](?!\S))|(?P<word>\S+)""",
    re.MULTILINE,
)


def parse(text: str) -> list[Block]:
    blocks: list[Block] = [{}]
    tags: list[str] = []
    values: list[str] = []
    in_loop = False
    for token in TOKEN.finditer(text + "\ndata_"):
        if token.lastgroup is None:
            continue
        word = (token["word"] or "").lower()
        if not word.startswith(("_", "loop_", "data_")):
            values.append(token[token.lastgroup].strip())
            continue
        if values or not in_loop or word[0] != "_":
            blocks[-1] |= _columns(tags, values, in_loop)
            tags, values, in_loop = [], [], word == "loop_"
        if word[0] == "_":
            tags.append(word.replace(".", "_"))
        elif word.startswith("data_"):
            blocks.append({})
    return blocks


def first(block: Block, *tags: str) -> list[str]:
    """The values of the first of these tags that states any."""
    return next((block[tag] for tag in tags if set(block.get(tag, ())) - {"?", ".", ""}), [])


def number(value: str) -> float:
    """Without the uncertainty in brackets."""
    try:
        return float(value.partition("(")[0])
    except ValueError:
        raise ValueError(f"{value!r} is not a number") from None


def _columns(tags: list[str], values: list[str], in_loop: bool) -> Block:
    if not in_loop or not tags:  # people leave the quotes off a formula or a space group
        return {tag: [" ".join(values)] for tag in tags}
    if len(tags) == 1 and tags[0].endswith("xyz"):  # and off x, y, z
        values = re.sub(r"\s*,\s*", ",", " ".join(value.replace(" ", "") for value in values)).split()
    if len(values) % len(tags) and re.match("_atom_site_(?!aniso)|_space_group_symop|_symmetry_equiv", tags[0]):
        raise ValueError(f"the loop of {tags[0]} has {len(values)} values for {len(tags)} columns")
    return {tag: values[i :: len(tags)] for i, tag in enumerate(tags)}
