"""Filters on this machine's disk."""

from __future__ import annotations

import os
import re
import uuid
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from lbf_spark.errors import LbfError
from lbf_spark.filter import fileformat


def has_scheme(path: str) -> bool:
    return not path.startswith("file:") and re.match(r"[a-zA-Z][\w+.-]+:/", path) is not None


def local_path(path: str) -> Path:
    return Path(
        url2pathname(urlparse(path).path) if path.startswith("file:") else path
    ).expanduser()


def read_filter(path: str) -> bytes:
    try:
        with local_path(path).open("rb") as file:
            # Refuse a foreign or oversized file before reading it all.
            fileformat.read_salt(file.read(fileformat.HEADER.size), os.fstat(file.fileno()).st_size)
            file.seek(0)
            return file.read()
    except OSError as error:
        raise LbfError(
            f"Can't read {path} ({error.strerror}): check the path and access."
        ) from None


def write_filter(path: str, data: bytes) -> None:
    """Replace the file in one step, so that a kill leaves the old one or the new one."""
    target = local_path(path).resolve()
    partial = target.parent / f".{target.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise LbfError(
            f"Can't write {path} ({error.strerror}): check the path and access."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()
