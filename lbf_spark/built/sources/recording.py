"""Record what a build reads. docs/format.md describes the record, which the plugin reads too."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.built.sources import unread
from lbf_spark.errors import CannotFilter
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.plugin import loading, scans
from lbf_spark.plugin.scans import Scan
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns, python_rows, stability
from lbf_spark.spark.runtimes import classic, connect

SourceRecord = dict[str, Any]

PROOF = 3  # Raised when files or columns are known by other digests
COPY_OF = "lbf.copyof"  # A reader's option, on the tidy copy that a job makes of a text file
_NOT_A_TABLE = (
    "Its source is not a plain scan of one Parquet, ORC, Delta or Iceberg table. Build it straight "
    "from such a table."
)


@dataclass(frozen=True)
class Recorded:
    record: SourceRecord | None  # None if the keys are written out in the plan, and so never change
    why_no_query_uses_it: str = _NOT_A_TABLE
    scan: Scan | None = None  # If the keys are columns of one table


def selected_keys(frame: DataFrame, on: Any) -> DataFrame:
    return unread.selected(frame, columns.names_of(list(on) if isinstance(on, dict) else on, "on"))


def record(keys: DataFrame) -> Recorded:
    spark = keys.sparkSession
    if keys.isStreaming:
        raise CannotFilter("The build side is a stream, whose keys never end: use a static one.")
    if not session.of(spark).has_jvm:
        why = "It was built over Spark Connect. Build it with the builder job."
        return Recorded(_over_connect(keys), why)
    require_repeatable(keys)
    is_sure = stability.assess(keys).level < stability.Level.UNSTABLE
    leaves = classic.each(classic.analyzed(keys).collectLeaves())
    if is_sure and all(map(_is_written_out(spark), leaves)) and not stability.reads_a_view(keys):
        return Recorded(None)
    if obstacle := loading.obstacle(spark):
        return Recorded({"unchecked": "files that only the plugin could have recorded"}, obstacle)
    side = loading.load(spark).buildSide(spark._jsparkSession, classic.analyzed(keys))
    scan, hidden = Scan.of(spark, classic.analyzed(keys)), side.hiddenInput()
    if scan and not scan.refusals:
        recorded = _of_table(scan)
    else:
        why = scan.refusals[0] if scan else _NOT_A_TABLE
        recorded = Recorded(_of_inputs(spark, side), why)
    if views := {name: unread.definition(spark, name) for name in classic.each(side.views())}:
        recorded = replace(recorded, record=(recorded.record or {}) | {"views": views})
    if hidden:
        why = f"Its keys depend on {hidden}. Build it straight from the table."
        return replace(
            recorded,
            record={"unchecked": hidden} | (recorded.record or {}),
            why_no_query_uses_it=why,
        )
    return recorded


def require_repeatable(keys: DataFrame) -> None:
    """Refuse keys that a second reading, such as the join's own, could give differently."""
    spark, found = keys.sparkSession, stability.assess(keys)
    if found.level < stability.Level.UNSTABLE or not session.of(spark).has_jvm:
        return  # Over Connect too little is known, so the keys are just read once.
    cause = found.cause
    if loading.is_callable(spark):
        cause = (
            loading.load(spark)
            .buildSide(spark._jsparkSession, classic.analyzed(keys))
            .whyNotRepeatable()
        )
    if cause:
        raise CannotFilter(
            f"The build side depends on {cause}, so reading it again may give keys that the filter "
            "lacks: build from its localCheckpoint(), and join that."
        )


def confirmed(keys: DataFrame, before: SourceRecord) -> SourceRecord:
    """Less whatever changed while the build read it."""
    after = record(keys).record or {}
    if "files" in before and is_read_alike(before, after):
        return before | {
            part: sorted({*before[part]} & {*after[part]}) for part in ("files", "other_files")
        }
    if before.get("inputs") == after.get("inputs") and "files" not in before:
        return before
    return before | {"unchecked": "a table that changed during the build", "files": []}


def is_read_alike(one: SourceRecord, other: SourceRecord) -> bool:
    """Whether both take the same keys from any file."""
    parts = ("proof", "keys", "columns", "predicates", "views", "unchecked")
    return all(one.get(part) == other.get(part) for part in parts)


def digest_of(scan: Scan) -> str | None:
    """Of all its files, if a change to any would show."""
    if not all(file.version for file in scan.files):
        return None
    # Only a catalog can move a file to another partition and leave its path as it is.
    in_catalog = scan.origin[0] == "table"
    versions = sorted(f"{file.version}{file.partition * in_catalog}" for file in scan.files)
    return hashlib.sha256(json.dumps(versions).encode()).hexdigest()[:32]


def why_no_query_uses(routing: Routing, recorded: Recorded, keys: DataFrame) -> str:
    """Why the plugin could never use this filter, with the cure; or nothing."""
    if routing.features:
        return "It has features. Build it without them."
    if routing.model.drift:
        return 'Its classifier runs only in Python. Build it with model="auto".'
    for key, column in zip(routing.keys, keys.schema.fields, strict=True):
        if key.type == "bigint" and column.dataType.typeName() == "string":
            return f"Its text key {key.name} was read as a number. Store it as one."
    return recorded.why_no_query_uses_it


def _is_written_out(spark: SparkSession) -> Any:
    kinds = ("Range", "LocalRelation", "OneRowRelation", "ResolvedInlineTable")
    return lambda leaf: leaf.nodeName() in kinds or python_rows.is_list(spark, leaf)


def _of_table(scan: Scan) -> Recorded:
    """A file that the predicates rule out gives no key, so it counts as read too."""
    whole = scan if scan.is_whole else scan.whole_table()
    files = whole.files if whole else scan.files
    scans.wait_until_changes_show(files)
    unreliable, own = scan.unreliable(scan.files), {file.path for file in scan.files}
    made: SourceRecord = {
        "proof": PROOF,
        "origin": scan.origin,
        "reader": scan.options,
        "keys": scan.keys,
        "columns": scan.columns,
        "predicates": scan.predicates,
        "files": sorted(f.version for f in scan.files if f.version and f.path not in unreliable),
        "other_files": sorted(f.version for f in files if f.version and f.path not in own),
        "folders": scan.folders,
    } | _beside(scan)
    why = (
        ""
        if scan.has_plain_predicates
        else (
            "Its source has a predicate that may mean something else in a later query. Use only "
            "comparisons of columns with constants."
        )
    )
    if len(made["files"]) < len(scan.files):
        why = (
            "A change to some of its files would not show, or other jobs may read them differently."
        )
    return Recorded(made, why, scan)


def _beside(scan: Scan) -> SourceRecord:
    if not scan.may_have_lost_patterns:
        return {}
    return {"beside": sorted(unread.beside(scan.spark, scan.origin[1:]))}


def _of_inputs(spark: SparkSession, side: Any) -> SourceRecord | None:
    inputs: list[SourceRecord] = []
    made: SourceRecord = {}
    for leaf in classic.each(side.sources()):
        if _is_written_out(spark)(leaf):
            continue
        scan = Scan.of(spark, side.noColumnOf(leaf))
        if scan and COPY_OF in scan.options:
            originals = scans.reopened(spark, ["binaryFile"], {"path": scan.options[COPY_OF]})
            scan = Scan.of(spark, classic.analyzed(originals.select()))
        used = scan and Scan.of(spark, side.usedPartOf(leaf))
        if scan and scan.is_past:  # It never changes.
            continue
        if scan:
            made["folders"] = sorted({*made.get("folders", ()), *scan.folders})
        if not scan or not used:
            made["unchecked"] = "a source that is not a table of files, such as a database"
        elif not (files := digest_of(scan)) or used.unreliable(used.files):
            made["unchecked"] = f"files of {scan.name} in which a change would not show"
        else:
            scans.wait_until_changes_show(scan.files)
            kind = "binaryFile" if scan.origin[0] in ("parquet", "orc") else scan.origin[0]
            entry = {"origin": [kind, *scan.origin[1:]], "reader": scan.options, "files": files}
            entry |= _beside(scan)
            inputs += [entry] * (entry not in inputs)
    if inputs and stability.may_skip_files(spark):
        made["unchecked"] = "files that may be skipped"
    return made | ({"inputs": inputs} if inputs else {}) or None


def _over_connect(keys: DataFrame) -> SourceRecord | None:
    """A client can't list a table's files, but it can open the table again."""
    steps = connect.steps(keys)
    kinds = [step.WhichOneof("rel_type") for step in steps]
    if set(kinds[1:-1]) <= {"filter", "hint", "subquery_alias"} and kinds[-1] == "read":
        read = steps[-1].read
        files, table = read.data_source, read.named_table
        if read.HasField("named_table") and not table.options:
            return {"origin": ["table", table.unparsed_identifier], "keys": keys.columns}
        if len(files.paths) == 1 and not files.options and not files.schema:
            origin = [files.format or "parquet", files.paths[0]]
            return {"origin": origin, "reader": {"path": files.paths[0]}, "keys": keys.columns}
    is_written_out = stability.assess(keys).level <= stability.Level.PER_QUERY
    if is_written_out and not {"read", "cached_remote_relation"} & set(kinds):
        return None
    return {"unchecked": "a query over Spark Connect"}
