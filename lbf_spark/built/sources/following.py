"""A filter speaks only for the files that it has read. The keys of any others must pass too."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lbf_spark.built.building.sampling import key_hash
from lbf_spark.built.probe.deployment import Deployment
from lbf_spark.built.sources import recording, unread
from lbf_spark.built.sources.recording import SourceRecord
from lbf_spark.errors import CannotFilter, LbfError, log
from lbf_spark.plugin import loading, scans
from lbf_spark.plugin.scans import Scan, ScanFile
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns
from lbf_spark.spark.runtimes import classic

KEYS_AT_ONCE = 2_000_000  # On the driver
_REBUILD_SHARE = 0.2  # Of the table's bytes
AS_BUILT = "To test the keys as they were built, load it with as_built=True."


class Follower:
    """Gives the deployment that passes every key which the filter's source holds now."""

    def __init__(self, as_built: Deployment, source: SourceRecord, is_loaded: bool) -> None:
        self._as_built, self._source, self._is_loaded = as_built, source, is_loaded
        self.latest = as_built
        self._read_last: tuple[object, object, Deployment] = (None, None, as_built)
        self._has_advised = False
        self._lock = threading.Lock()

    def deployment(self, spark: SparkSession) -> Deployment:
        for view, definition in self._source.get("views", {}).items():
            with _reaching(["view", view]):
                is_redefined = unread.definition(spark, view) != definition
            if is_redefined:
                raise CannotFilter(
                    f"This filter was built from the view {view}, which has been redefined since: "
                    f"build it again. {AS_BUILT}"
                )
        if "keys" in self._source:
            with self._lock, _reaching(self._source["origin"]):
                self.latest = self._with_new_keys(spark)
                return self.latest
        # In the session that built it, a cache or a database is taken to be as it was.
        cause = self._source.get("unchecked") if self._is_loaded else None
        if cause:
            raise CannotFilter(
                f"This filter was built from {cause}, so nobody can tell whether it is stale: "
                f"build it in this job, or from a table of files. {AS_BUILT}"
            )
        if changed := changed_input(spark, self._source):
            raise CannotFilter(
                f"This filter's keys were computed from {changed}, which has changed since: build "
                f"it again. {AS_BUILT}"
            )
        return self._as_built

    def _with_new_keys(self, spark: SparkSession) -> Deployment:
        source, trusts_files = self._source, "unchecked" not in self._source
        table = TableNow.of(spark, source, trusts_files) if loading.is_callable(spark) else None
        others = list(unread.keys_beside(spark, source))
        if not table or not table.scan:  # No file can be known.
            return self._passing([unread.all_keys(spark, source), *others])
        if not table.unknown:
            return self._passing(others) if others else self._as_built
        versions = {file.version for file in table.unknown}
        if others or None in versions or self._read_last[:2] != (versions, table.scan.columns):
            if trusts_files:
                self._advise(table.scan, table.unknown)
            passing = self._passing([*unread.keys_in(table.scan, source, table.unknown), *others])
            self._read_last = (versions, table.scan.columns, passing)
        return self._read_last[2]

    def _passing(self, keys: list[DataFrame]) -> Deployment:
        structure = self._as_built.structure
        fields = structure.routing.keys
        lackings = (self._as_built.lacking(each, each.columns) for each in keys)
        lacking = reduce(lambda one, other: one.union(other), lackings)
        few = columns.collect(lacking.limit(KEYS_AT_ONCE), fields)
        if not len(few):
            return self._as_built
        if len(few) < KEYS_AT_ONCE:
            return Deployment(structure.with_passing([few], len(few)), self._as_built.secret)
        lacking = session.of(lacking.sparkSession).checkpointed(lacking)
        count = lacking.count()

        def batches() -> Iterator[pa.Table]:
            parts = math.ceil(count / KEYS_AT_ONCE)
            for part in range(parts):
                is_own = F.pmod(key_hash(fields), F.lit(parts)) == part
                yield columns.collect(lacking.where(is_own), fields)

        return Deployment(structure.with_passing(batches(), count), self._as_built.secret)

    def _advise(self, scan: Scan, unknown: list[ScanFile]) -> None:
        new = [file for file in unknown if file.version]
        is_much = sum(f.bytes for f in new) > _REBUILD_SHARE * sum(f.bytes for f in scan.files)
        if is_much and not self._has_advised:
            self._has_advised = True
            log.warning(
                "A rebuild is due: this filter has not read %d of the %d files of %s as they now "
                "are, so each job reads their keys. Run lbf.refresh, or build --if-stale.",
                len(new),
                len(scan.files),
                scan.name,
            )


@dataclass(frozen=True)
class TableNow:
    """A filter's table, opened again. It has no `scan` if it is no longer a table of files."""

    scan: Scan | None
    unknown: list[ScanFile]

    @classmethod
    def of(cls, spark: SparkSession, source: SourceRecord, trusts_files: bool = True) -> TableNow:
        options = dict(source.get("reader", {}))
        try:
            frame = scans.reopened(spark, source["origin"], options)
        except Exception:  # A new partition's value may not fit the type that was recorded.
            if options.pop("schema", None) is None:
                raise
            frame = scans.reopened(spark, source["origin"], options)
        keys = source["keys"]
        used = [*keys, *(name for name in source.get("columns", ()) if name not in keys)]
        present = keys if not set(used) <= set(frame.columns) else used
        scan = Scan.of(spark, classic.analyzed(recording.selected_keys(frame, present)))
        if scan is None:
            return cls(None, [])
        is_read_alike = trusts_files and scan.columns == source.get("columns")
        known = {*source.get("files", ()), *source.get("other_files", ())} if is_read_alike else ()
        return cls(scan, [file for file in scan.files if file.version not in known])


def changed_input(spark: SparkSession, source: SourceRecord) -> str:
    """The first of the tables that the keys were computed from whose files are not as they were."""
    for each in source.get("inputs", ()):
        with _reaching(each["origin"]):
            if not session.of(spark).has_jvm:
                raise LbfError("a Spark Connect client can't list its files")
            frame = scans.reopened(spark, each["origin"], each["reader"])
            scan = Scan.of(spark, classic.analyzed(frame.select()))
            has_grown = bool(unread.appeared_beside(spark, each))
        if scan is None or has_grown or recording.digest_of(scan) != each["files"]:
            return name_of(each["origin"])
    return ""


def state(spark: SparkSession, source: SourceRecord | None) -> str:
    """Whether the source has changed at all since it was recorded."""
    if source is None or "unchecked" in source:
        return "no source recorded"
    try:
        views = source.get("views", {})
        if any(unread.definition(spark, view) != was for view, was in views.items()):
            return "stale"
        if "keys" not in source:
            return "stale" if changed_input(spark, source) else "fresh"
        table = TableNow.of(spark, source)
    except Exception as error:  # Spark has many errors for a table that it can't open.
        return f"source unreadable ({session.gist(error.__cause__ or error)})"
    recorded = len(source.get("files", ())) + len(source.get("other_files", ()))
    is_same = table.scan and not table.unknown and len(table.scan.files) == recorded
    return "fresh" if is_same else "stale"


def name_of(origin: list[str]) -> str:
    return origin[1] + " and others" * (len(origin) > 2)


@contextmanager
def _reaching(origin: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Spark has many errors for a table that it can't read.
        raise CannotFilter(
            f"This filter must be checked against {name_of(origin)}, which can't be read here "
            f"({session.gist(error)}): give this job that table, or build the filter again. "
            f"{AS_BUILT}"
        ) from error
