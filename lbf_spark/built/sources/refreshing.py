"""The least work that brings a saved filter up to date."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from lbf_spark.built.probe.deployment import Deployment
from lbf_spark.built.sources import recording
from lbf_spark.built.sources.following import TableNow
from lbf_spark.built.sources.recording import SourceRecord
from lbf_spark.errors import CannotFilter
from lbf_spark.filter import envelope
from lbf_spark.filter.structure import Structure
from lbf_spark.secret import Secret


@dataclass(frozen=True)
class Fresh:
    """Nothing has changed."""

    structure: Structure


@dataclass(frozen=True)
class Grown:
    structure: Structure
    files_read: int


@dataclass(frozen=True)
class Rebuild:
    reason: str


def refresh(
    saved: Deployment, keys: DataFrame, options: dict[str, Any], newest: Secret
) -> Fresh | Grown | Rebuild:
    """`options` are those of today's build, as a record has them."""
    source, today = saved.structure.promises.source, recording.record(keys)
    now, scan = today.record or {}, today.scan
    if saved.secret.origin != newest.origin:
        return Rebuild("only an older secret opens it")
    if envelope.version_of(saved.structure.data) < envelope.VERSION:
        return Rebuild("its format is an older one, which is not encrypted")
    if "inputs" in now:
        return Rebuild("its keys are computed, and the query may have changed")
    if not source or not scan or "unchecked" in now or len(now["files"]) < len(scan.files):
        return Rebuild("there is no record of its source to compare")
    if source.get("options") != options:
        return Rebuild("its options differ")
    if saved.structure.routing.features:
        return Rebuild("it has features, and its probe may have changed")
    if source.get("origin") != now["origin"] or not recording.is_read_alike(source, now):
        return Rebuild("its table, or how that is read, differs")
    if source | now == source:
        return Fresh(saved.structure)
    known = set(source["files"])
    new = [file for file in scan.files if file.version not in known]
    if new and saved.structure.reserve is None:
        return Rebuild("its table has changed, and it has no --growth")
    if not known <= set(now["files"]):
        return Rebuild("some of its table's files were changed or removed")
    grown = saved.structure
    if new:
        rows = scan.rows(new).toDF(*(f"c{at}" for at in range(len(keys.columns) + 1)))
        try:
            grown = grown.with_added(saved.new_keys(rows, rows.columns[:-1]))
        except CannotFilter:
            return Rebuild("the new keys don't fit")
        finally:
            saved.release()
    return Grown(grown.with_source(source | recording.confirmed(keys, now)), len(new))


def with_added(saved: Deployment, frame: DataFrame, on: Any) -> Structure:
    """If the frame has new files of the filter's table, the record now says so."""
    structure, source = saved.structure, saved.structure.promises.source
    names = [key.name for key in structure.routing.keys] if on is None else on
    keys = recording.selected_keys(frame, names)
    added = _record_of_addition(keys, source)
    grown = structure.with_added(saved.new_keys(frame, names))
    if not (source and added):
        return grown
    try:
        table = TableNow.of(frame.sparkSession, source)
    except Exception:  # Its table is out of reach, so no file of that is known to be added.
        return grown
    read = {*recording.confirmed(keys, added)["files"]} & {file.version for file in table.unknown}
    return grown.with_source(source | {"files": sorted({*source["files"], *read})})


def _record_of_addition(keys: DataFrame, source: SourceRecord | None) -> SourceRecord | None:
    """None unless it has all the keys that the build would take from its files."""
    if not source or "files" not in source:
        return None
    try:
        added = recording.record(keys).record
    except CannotFilter:  # Any keys can be added, repeatable or not.
        return None
    return added if added and recording.is_read_alike(source, added) else None
