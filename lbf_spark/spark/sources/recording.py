"""Record what a build reads. docs/format.md describes the record, and Record.scala reads it too."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.errors import CannotFilter
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns, python_rows, stability
from lbf_spark.spark.plugin import loading, scans
from lbf_spark.spark.plugin.scans import Scan

Record = dict[str, Any]

PROOF = 3  # Raised when files or columns are known by other digests
COPY_OF = "lbf.copyof"  # A reader's option, on the tidy copy that a job makes of a text file
_NOT_A_TABLE = (
    "Its source is not a plain scan of one Parquet, ORC, Delta or Iceberg table. Build it straight "
    "from such a table."
)


@dataclass(frozen=True)
class Recorded:
    record: Record | None  # None if the keys are written out in the plan, and so never change
    why_no_query_uses_it: str = _NOT_A_TABLE
    scan: Scan | None = None  # If the keys are columns of one table


def selected_keys(frame: DataFrame, on: Any) -> DataFrame:
    names = columns.names_of(list(on) if isinstance(on, dict) else on, "on")
    return frame.select([columns.find(frame, name, "The build side").column for name in names])


def record(keys: DataFrame) -> Recorded:
    """It refuses keys that a second reading, such as the join's own, could give differently."""
    spark = keys.sparkSession
    if keys.isStreaming:
        raise CannotFilter("The build side is a stream, whose keys never end: use a static one.")
    if session.is_connect(spark):
        why = "It was built over Spark Connect. Build it with the builder job."
        return Recorded(_over_connect(keys), why)
    is_sure = stability.assess(keys).level < stability.Level.UNSTABLE
    if is_sure and all(
        map(_is_written_out(spark), session.each(session.analyzed(keys).collectLeaves()))
    ):
        return Recorded(None)
    if obstacle := loading.obstacle(spark):
        _refuse_if("" if is_sure else stability.assess(keys).cause)
        return Recorded({"unchecked": "files that only the plugin could have recorded"}, obstacle)
    side = loading.load(spark).buildSide(spark._jsparkSession, session.analyzed(keys))
    _refuse_if(side.whyNotRepeatable())
    scan, hidden = Scan.of(spark, session.analyzed(keys)), side.hiddenInput()
    if scan and not scan.refusals:
        recorded = _of_table(scan)
    else:
        why = scan.refusals[0] if scan else _NOT_A_TABLE
        recorded = Recorded(_of_inputs(spark, side), why)
    if hidden:
        why = f"Its keys depend on {hidden}. Build it straight from the table."
        return replace(
            recorded,
            record={"unchecked": hidden} | (recorded.record or {}),
            why_no_query_uses_it=why,
        )
    return recorded


def confirmed(keys: DataFrame, before: Record) -> Record:
    """Less whatever changed while the build read it."""
    after = record(keys).record or {}
    if "files" in before and is_read_alike(before, after):
        return before | {
            part: sorted({*before[part]} & {*after[part]}) for part in ("files", "other_files")
        }
    if before.get("inputs") == after.get("inputs") and "files" not in before:
        return before
    return before | {"unchecked": "a table that changed during the build", "files": []}


def is_read_alike(one: Record, other: Record) -> bool:
    """Whether both take the same keys from any file."""
    parts = ("proof", "keys", "columns", "predicates", "unchecked")
    return all(one.get(part) == other.get(part) for part in parts)


def digest_of(scan: Scan) -> str | None:
    """Of all its files, if a change to any would show."""
    versions = sorted(file.version or "" for file in scan.files)
    return hashlib.sha256(json.dumps(versions).encode()).hexdigest()[:32] if all(versions) else None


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


def _refuse_if(cause: str | None) -> None:
    if cause:
        raise CannotFilter(
            f"The build side depends on {cause}, so reading it again may give keys that the filter "
            "lacks: build from its localCheckpoint(), and join that."
        )


def _is_written_out(spark: SparkSession) -> Any:
    kinds = ("Range", "LocalRelation", "OneRowRelation", "ResolvedInlineTable")
    return lambda leaf: leaf.nodeName() in kinds or python_rows.is_list(spark, leaf)


def _of_table(scan: Scan) -> Recorded:
    """A file that the predicates rule out gives no key, so it counts as read too."""
    whole = scan if scan.is_whole else scan.whole_table()
    files = whole.files if whole else scan.files
    scans.wait_until_changes_show(files)
    unreliable, own = scan.unreliable(scan.files), {file.path for file in scan.files}
    made: Record = {
        "proof": PROOF,
        "origin": scan.origin,
        "reader": scan.options,
        "keys": scan.keys,
        "columns": scan.columns,
        "predicates": scan.predicates,
        "files": sorted(f.version for f in scan.files if f.version and f.path not in unreliable),
        "other_files": sorted(f.version for f in files if f.version and f.path not in own),
    }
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


def _of_inputs(spark: SparkSession, side: Any) -> Record | None:
    inputs: list[Record] = []
    made: Record = {}
    for leaf in session.each(side.sources()):
        if _is_written_out(spark)(leaf):
            continue
        scan = Scan.of(spark, side.noColumnOf(leaf))
        if scan and COPY_OF in scan.options:
            originals = scans.reopened(spark, ["binaryFile"], {"path": scan.options[COPY_OF]})
            scan = Scan.of(spark, session.analyzed(originals.select()))
        used = scan and Scan.of(spark, side.usedPartOf(leaf))
        if not scan or not used:
            made["unchecked"] = "a source that is not a table of files, such as a database"
        elif not (files := digest_of(scan)) or used.unreliable(used.files):
            made["unchecked"] = f"files of {scan.name} in which a change would not show"
        else:
            scans.wait_until_changes_show(scan.files)
            kind = "binaryFile" if scan.origin[0] in ("parquet", "orc") else scan.origin[0]
            entry = {"origin": [kind, *scan.origin[1:]], "reader": scan.options, "files": files}
            inputs += [entry] * (entry not in inputs)
    if inputs and stability.may_skip_files(spark):
        made["unchecked"] = "files that may be skipped"
    return made | ({"inputs": inputs} if inputs else {}) or None


def _over_connect(keys: DataFrame) -> Record | None:
    """A client can't list a table's files, but it can open the table again."""
    steps = [
        each for each in session.messages(session.proto(keys)) if each.DESCRIPTOR.name == "Relation"
    ]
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
