"""Find each application's event log under a path."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyarrow import fs

from lbf_spark.errors import LbfError
from lbf_spark.filter import disk

_ROLLED_PART = re.compile(r"events_(\d+)_.+")
_DATABRICKS_PART = re.compile(r"eventlog(-\d{4}-.+)?")
_ROLLED_STATUS = "appstatus_"
_COMPACTED = ".compact"


@dataclass(frozen=True)
class Log:
    """One file, or the parts of a rolling log in order."""

    system: Any  # pyarrow's
    path: str
    files: list[str]
    nbytes: int
    is_whole: bool = True  # False if parts are missing, or were compacted


def logs_under(path: str) -> list[Log]:
    with disk.explained("read", path):
        system, inside = disk.file_system(path)
        found = system.get_file_info(inside)
        if found.type == fs.FileType.NotFound:
            raise LbfError(f"{path}: There is no such file or folder. Give spark.eventLog.dir.")
        if found.is_file:
            return [_log(system, found.path, [found])]
        files = list(_files_under(system, inside, set()))
    logs, rolled, dated = [], defaultdict(list), defaultdict(list)
    for file in files:
        folder = file.path.rpartition("/")[0]
        if part := _ROLLED_PART.fullmatch(file.base_name):
            rolled[folder].append((int(part[1]), file))
        elif _DATABRICKS_PART.fullmatch(file.base_name):
            dated[folder].append(file)
        elif not file.base_name.startswith((".", "_", _ROLLED_STATUS)):
            logs.append(_log(system, file.path, [file]))
    logs += [_rolled(system, folder, parts) for folder, parts in rolled.items()]
    for folder, own in dated.items():  # The part with no date is the one that is being written.
        own.sort(key=lambda file: (file.base_name == "eventlog", file.base_name))
        logs.append(_log(system, folder, own))
    return sorted(logs, key=lambda log: log.path)


def _files_under(system: Any, folder: str, visited: set[str]) -> Iterator[Any]:
    if system.type_name != "local":
        listed = system.get_file_info(fs.FileSelector(folder, recursive=True))
        yield from (file for file in listed if file.is_file)
    elif (real := os.path.realpath(folder)) not in visited:  # A link may lead back up.
        visited.add(real)
        for entry in sorted(system.get_file_info(fs.FileSelector(folder)), key=lambda e: e.path):
            if entry.type == fs.FileType.Directory:
                yield from _files_under(system, entry.path, visited)
            elif entry.is_file:
                yield entry


def _log(system: Any, path: str, files: list[Any], is_whole: bool = True) -> Log:
    return Log(system, path, [f.path for f in files], sum(f.size for f in files), is_whole)


def _rolled(system: Any, folder: str, parts: list[tuple[int, Any]]) -> Log:
    """A compacted part stands for those up to it, which the history server then deletes."""
    parts = sorted(parts, key=lambda part: (part[0], part[1].path))
    compacted = [at for at, (_, file) in enumerate(parts) if file.path.endswith(_COMPACTED)]
    parts = parts[max(compacted, default=0) :]
    is_whole = not compacted and [number for number, _ in parts] == [*range(1, len(parts) + 1)]
    return _log(system, folder, [file for _, file in parts], is_whole)
