"""Which spellings of a column's name are the same name."""

import re

COMMA = "\N{SMALL COMMA}"  # stands for one inside a name that was given in a list


def plain_name(name: str) -> str:
    name = re.sub(r"^(infos|next|collector)[{.]([^{}]*)\}?", r"\1/\2", name.strip().lstrip("#").strip())
    return re.sub(r"[\s\-]+(?![^{]*\})", "_", name)


def name_key(name: str) -> str:
    """Letter case, spacing and British spelling make no difference."""
    return plain_name(name).lower().replace("behaviour", "behavior").replace("_", "").replace(COMMA, ",")
