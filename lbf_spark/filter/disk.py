"""Filters on this machine's disk, or wherever pyarrow reaches. No Spark is needed."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlparse
from urllib.request import url2pathname

import pyarrow as pa

from lbf_spark.errors import LbfError
from lbf_spark.filter import envelope
from lbf_spark.filter.keyring import Keyring

_HELD_UNCHECKED = 64 << 20

KeyringFor = Callable[[bytes], Keyring]  # From a file's header


def has_scheme(path: str) -> bool:
    return not path.startswith("file:") and re.match(r"[a-zA-Z][\w+.-]+:/", path) is not None


def local_path(path: str) -> Path:
    return Path(
        url2pathname(urlparse(path).path) if path.startswith("file:") else path
    ).expanduser()


@contextmanager
def explained(action: str, path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or error
        raise LbfError(f"Can't {action} {path} ({cause}): check the path and access.") from None


def _remote(path: str) -> tuple[Any, str]:
    from pyarrow import fs

    scheme, _, rest = path.partition("://")
    place, mark, query = rest.partition("?")
    scheme = "s3" if scheme in ("s3a", "s3n") else scheme
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if scheme == "s3" and region and not query:  # Or pyarrow would ask Amazon, whatever the store.
        mark, query = "?", f"region={region}"
    system, inside = fs.FileSystem.from_uri(f"{scheme}://{quote(place, '/:@%')}{mark}{query}")
    return system, inside


def file_system(path: str) -> tuple[Any, str]:
    """pyarrow's, and the path in it. As Hadoop writes them, `file:` paths are not quoted."""
    from pyarrow import fs

    if has_scheme(path):
        return _remote(path)
    return fs.LocalFileSystem(), os.path.abspath(re.sub(r"^file:(//)?", "", path))


def exists(path: str) -> bool:
    with explained("reach", path):
        if not has_scheme(path):
            return local_path(path).exists()
        system, inside = _remote(path)
        return bool(system.get_file_info(inside).type.name != "NotFound")


def is_filter_name(name: str) -> bool:
    return not name.startswith((".", "_")) and not name.endswith(".partial")


def list_folder(path: str) -> list[str] | None:
    """The paths of a folder's files, or None if it is no folder."""
    with explained("list", path):
        if not has_scheme(path):
            folder = local_path(path)
            files = sorted(filter(Path.is_file, folder.iterdir())) if folder.is_dir() else None
            return None if files is None else [str(f) for f in files if is_filter_name(f.name)]
        from pyarrow import fs

        system, inside = _remote(path)
        if system.get_file_info(inside).type != fs.FileType.Directory:
            return None
        names = [
            each.base_name for each in system.get_file_info(fs.FileSelector(inside)) if each.is_file
        ]
    place, mark, query = path.partition("?")
    return [
        f"{place.rstrip('/')}/{quote(n)}{mark}{query}" for n in sorted(names) if is_filter_name(n)
    ]


def download(path: str, target: Path) -> None:
    with explained("read", path):
        system, inside = _remote(path)
        with system.open_input_stream(inside, None) as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy, 1 << 23)


def read_filter(path: str, keyring_for: KeyringFor, shown: str | None = None) -> bytes:
    if has_scheme(path):
        with tempfile.TemporaryDirectory() as folder:
            download(path, copy := Path(folder, "filter"))
            return read_filter(str(copy), keyring_for, path)
    with explained("read", shown or path), local_path(path).open("rb") as file:
        # Refuse a foreign, oversized or damaged file before holding it all.
        header, length = file.read(envelope.HEADER.size), os.fstat(file.fileno()).st_size
        envelope.read_salt(header, length)
        if length > _HELD_UNCHECKED:
            envelope.verify_file(file, length, keyring_for(header))
        file.seek(0)
        return file.read(length)


def _write_remote(path: str, data: bytes) -> None:
    system, inside = _remote(path)
    # An object appears whole or not at all. Elsewhere a file is moved into place.
    is_atomic = system.type_name in ("s3", "gcs")
    written = inside if is_atomic else f"{inside}.{uuid.uuid4().hex[:8]}.partial"
    with system.open_output_stream(written, None) as stream:
        stream.write(data)
    if not is_atomic:
        system.move(written, inside)


def write_whole(path: str, data: bytes) -> None:
    """Replace the file in one step, so that a kill leaves the old one or the new one."""
    if has_scheme(path):
        with explained("write", path):
            return _write_remote(path, data)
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
