"""The observations that a user has named as exogenous: no action moves them."""

from gbe_gym.data.source import Source


def exogenous_places(source: Source) -> list[int]:
    """Return their places among the coordinates of the observations."""
    known = [_plain(name) for name in source.observation_names]
    names = [name for name in (source.given_columns or {}).get("exogenous", "").split(",") if name.strip()]
    if missing := [name for name in names if _plain(name) not in known]:
        raise ValueError(f"The exogenous column {missing[0].strip()!r} is not among the observations. Add it to them.")
    return [known.index(_plain(name)) for name in names]


def _plain(name: str) -> str:
    return name.strip().lower().replace("_", "").replace(" ", "")
