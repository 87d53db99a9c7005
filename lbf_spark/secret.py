"""Secrets, and the references that name them without holding them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from Crypto.Random import get_random_bytes

from lbf_spark.errors import SecretError

DEFAULT_VARIABLE = "LBF_SECRET"
MIN_BYTES = 32
MAX_BYTES = 65_536
KEYGEN_HINT = "make one with `lbf-spark keygen`"
HOW_TO_SET = f"set {DEFAULT_VARIABLE} or give a secret reference ({KEYGEN_HINT})"

OneSource = str | Callable[[], str | bytes]
SecretSource = OneSource | Sequence[OneSource]  # Several come newest first.
Readers = Mapping[str, Callable[[str], bytes]]

_TEXT = re.compile(rb"[\t\n\r -~]*")
_LOOKS_LIKE_A_SECRET = re.compile(r"[0-9a-fA-F]{32,}")
_BEFORE_A_REFERENCE = re.compile(r"\s*,\s*(?=(?:env|file|conf|hadoop):)")


class Sensitive:
    """Holds key material, so it neither prints nor pickles."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def __reduce__(self) -> NoReturn:
        raise SecretError("Key material is never pickled; pass a secret reference instead.")


class Secret(Sensitive):
    """A secret's value and where it came from. It builds; it and those `older` open."""

    def __init__(self, value: bytes, origin: str) -> None:
        # Text loses the newline that editors add; raw bytes stay whole. Secrets.java agrees.
        self.value = value.strip() if _TEXT.fullmatch(value) else value
        self.origin = origin
        self.older: tuple[Secret, ...] = ()
        if not MIN_BYTES <= len(self.value) <= MAX_BYTES:
            fault = "short" if len(self.value) < MIN_BYTES else "long"
            raise SecretError(
                f"The secret from {origin} is too {fault}: it must have {MIN_BYTES} to "
                f"{MAX_BYTES} bytes; {KEYGEN_HINT}."
            )

    @property
    def is_throwaway(self) -> bool:
        return self.origin == "throwaway"

    @property
    def executors_can_read(self) -> bool:
        return self.origin.startswith(("env:", "file:"))


def generate() -> str:
    """A new 256-bit secret, as hex."""
    return get_random_bytes(32).hex()


def resolve(source: SecretSource | None, readers: Readers | None = None) -> Secret:
    """Read a secret. `readers` adds the kinds of reference that need a Spark session."""
    if source is None:
        if DEFAULT_VARIABLE not in os.environ:
            return Secret(generate().encode(), "throwaway")
        source = f"env:{DEFAULT_VARIABLE}"
    newest, *older = (_read(each, readers) for each in sources(source))
    newest.older = tuple(older)
    return newest


def sources(given: SecretSource) -> list[OneSource]:
    """Each checked reference or callable, from a list or from text with commas."""
    listed: Sequence[Any] = given if isinstance(given, list | tuple) and given else [given]
    found: list[OneSource] = []
    for each in listed:
        # A path may hold a comma. DriverSecrets.scala agrees.
        is_one = not isinstance(each, str) or _names_a_file(each)
        found += [each] if is_one else _BEFORE_A_REFERENCE.split(each)
    for each in found:
        if not callable(each):
            check_reference(each)
    return found


def _read(source: OneSource, readers: Readers | None) -> Secret:
    if callable(source):
        return Secret(_call(source), "a callable")
    kind, name = check_reference(source)
    if kind == "env":
        return Secret(_read_variable(name), source)
    if kind == "file":
        path = os.path.abspath(os.path.expanduser(name))
        return Secret(_read_file(path), f"file:{path}")
    if not readers:
        raise SecretError(f"{source} is read through Spark: start a SparkSession first.")
    return Secret(readers[kind](name), source)


def check_reference(source: object) -> tuple[str, str]:
    """Its kind and name."""
    kind, _, name = source.partition(":") if isinstance(source, str) else ("", "", "")
    if kind not in ("env", "file", "conf", "hadoop") or not name or _may_be_pasted(kind, name):
        # Not echoed: it may be the secret itself.
        raise SecretError(
            "`secret` takes a reference, not the secret itself: use env:NAME, file:PATH, "
            "conf:KEY, hadoop:ALIAS or a callable."
        )
    return kind, name


def _names_a_file(reference: str) -> bool:
    return reference.startswith("file:") and os.path.isfile(os.path.expanduser(reference[5:]))


def _may_be_pasted(kind: str, name: str) -> bool:
    """Whether the secret itself may stand where a name, or the next reference, should."""
    if "," in name and kind != "file":
        return True
    parts = [name] if _names_a_file(f"{kind}:{name}") else name.split(",")
    return any(_LOOKS_LIKE_A_SECRET.fullmatch(part.strip()) for part in parts)


def _read_variable(name: str) -> bytes:
    if name not in os.environ:
        raise SecretError(
            f"The environment variable {name} is not set: set it to the secret on the driver "
            f"and on every executor ({KEYGEN_HINT})."
        )
    return os.fsencode(os.environ[name])


def _read_file(path: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(MAX_BYTES + 3)
    except OSError as error:
        raise SecretError(
            f"The secret file {path} can't be read ({error.strerror}): put it at that path on "
            f"the driver and on every executor ({KEYGEN_HINT})."
        ) from None


def _call(source: Callable[[], str | bytes]) -> bytes:
    try:
        value = source()
    except Exception as error:
        failure = type(error).__name__
    else:
        if isinstance(value, str | bytes):
            return value.encode() if isinstance(value, str) else value
        raise SecretError(f"The secret callable must return str or bytes, not {type(value)}.")
    # Raised outside the handler, so the original, whose text may quote the secret, isn't chained.
    raise SecretError(f"The secret callable raised {failure}: call it yourself to see why.")
