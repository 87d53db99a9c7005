"""The errors this package raises, and its logger. Each message names the cause and the cure."""

import difflib
import logging
from collections.abc import Iterable

log = logging.getLogger("lbf_spark")


class LbfError(Exception):
    """Base of every error that lbf-spark raises.

    Example:
        >>> try:
        ...     lbf.from_keys([1], backup="blom")
        ... except lbf.LbfError as error:
        ...     print(error)
        backup can't be 'blom': did you mean 'bloom'?
    """


class SecretError(LbfError):
    """The secret is missing, short or wrong."""


class FormatError(LbfError):
    """The bytes are not a filter that this release can read."""


class CannotFilter(LbfError):
    """Filtering could lose a row or pass a limit. `join` answers with the plain join."""


def suggest(name: str, known: Iterable[str], prefix: str = "") -> str:
    """A clause that offers the known names nearest to a wrong one."""
    by_lower = {candidate.lower(): prefix + candidate for candidate in known}
    near = difflib.get_close_matches(name.lower(), by_lower, n=3, cutoff=0.6)
    if near:
        return "did you mean " + " or ".join(repr(by_lower[match]) for match in near) + "?"
    shown = ", ".join(repr(candidate) for candidate in list(by_lower.values())[:20])
    return f"choose from {shown}{', ...' if len(by_lower) > 20 else '.'}"
