"""A table's files and columns, known by the same code as in the plugin's queries."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.plugin import loading
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import storage

_JUST_LISTED = "lbf.justlisted"  # The plugin then need not ask the store again.
_LONGEST_TICK_SECONDS = 2


@dataclass(frozen=True)
class ScanFile:
    """Its `id` and `version` are None if a change to it would not show."""

    path: str
    bytes: int
    id: str | None  # Of the rows that it stores
    version: str | None  # Of those that are not deleted
    mark: int  # In the column `file` of its rows
    block_marks: list[int]  # In the column `row`, where the format cuts it into blocks itself
    partition: str
    time: int
    settles_at: int  # In milliseconds: from then on, any change to it shows.


class Scan:
    """Some columns of one table, under some predicates, as they were when this was made."""

    def __init__(self, spark: SparkSession, in_jvm: Any) -> None:
        self.spark, self._in_jvm = spark, in_jvm
        with session.executor_errors():
            facts = json.loads(in_jvm.describe())
        self.name: str = facts["name"]
        self.origin: list[str] = facts["origin"]  # "table" and a name, or a format and its paths
        self.options: dict[str, str] = facts["options"]  # For `reopened`
        self.roots: list[str] = facts["roots"]
        self.root: str = facts.get("root", "")  # The lowest folder that holds all of those
        self.name_parts: tuple[str, str] = facts.get("stem", ""), facts.get("ending", "")
        self.is_whole: bool = facts["isWhole"]  # No step above the files drops a row.
        self.is_part: bool = facts["isPart"]  # Its `root` may hold more files of the table.
        self.is_past: bool = facts["isPast"]  # It is an older version of the table.
        self.keys: list[str] = facts["keys"]  # As the table names the selected columns
        self.computed_keys: list[str] = facts["computedKeys"]  # As SQL; "" for a plain column
        self.numbers_its_rows: bool = facts["numbersItsRows"]
        self.readings: list[str] = facts["readings"]  # Digests of how those are read
        self.columns: dict[str, str] = facts["columns"]  # The same by name, the predicates' too
        self.refusals: list[str] = facts["refusals"]  # Why some column has no such digest
        self.predicates: list[str] = facts["predicates"]
        self.has_plain_predicates: bool = facts["hasPlainPredicates"]
        self.files = [ScanFile(**each) for each in facts["files"]]

    @classmethod
    def of(cls, spark: SparkSession, plan: Any, computes_keys: bool = False) -> Scan | None:
        """None unless the Catalyst plan only selects and filters the rows of one table of files."""
        in_jvm = loading.load(spark).tableScan(spark._jsparkSession, plan, computes_keys)
        return None if in_jvm is None else cls(spark, in_jvm)

    @property
    def folders(self) -> list[str]:
        """Where a file of ours would be taken for one of the table's."""
        folder, _, last = self.options.get("path", "").rpartition("/")
        # The folders of a table's partitions stand for that table.
        roots = {re.sub(r"(/[^/]+=[^/]*)+(/[^/=]*)?$", "", each) for each in self.roots}
        return [folder] if last.startswith("*") and "*" not in folder else sorted(roots)

    @property
    def may_have_lost_patterns(self) -> bool:
        return len(self.origin) > 2 and "path" not in self.options

    def again(self) -> Scan:
        """The same files, of which those that were overwritten since have new ids."""
        return Scan(self.spark, self._in_jvm)

    def whole_table(self) -> Scan | None:
        """The same columns, under no predicate."""
        return Scan.of(self.spark, self._in_jvm.wholeTable())

    def unreliable(self, files: Iterable[ScanFile]) -> set[str]:
        """The paths of those that a later query could read differently."""
        return set(json.loads(self._in_jvm.unreliable(_paths(files))))

    def rows(self, files: Iterable[ScanFile], with_numbers: bool = False) -> DataFrame:
        """The columns in these files, of deleted rows too; and last, each row's `file`.

        `with_numbers` adds its position in the file as `row`. That is -1 if it is not known, and
        NULL if the rows come in their order and can be counted. For a file with `block_marks`,
        it is the mark of the row's block.
        """
        with session.executor_errors():
            plan = self._in_jvm.rows(_paths(files), with_numbers)
            return classic.Classic(self.spark).frame_of(plan)


def _paths(files: Iterable[ScanFile]) -> str:
    return json.dumps([file.path for file in files])


def wait_until_changes_show(files: Iterable[ScanFile]) -> None:
    last = max((file.settles_at for file in files), default=0)
    time.sleep(min(max(0, last / 1000 - time.time()), _LONGEST_TICK_SECONDS))


def reopened(spark: SparkSession, origin: Sequence[str], options: Mapping[str, Any]) -> DataFrame:
    """The table as it is now."""
    kind, *names = origin
    if kind == "table":
        if loading.is_callable(spark):
            loading.load(spark).forgetListing(spark._jsparkSession, names[0])
        else:
            spark.catalog.refreshTable(names[0])
        return spark.table(names[0])
    reader = spark.read.format(kind)
    if kind in ("delta", "iceberg"):  # They take one path, and no pattern.
        return reader.load(names[0])
    rest = {**options, _JUST_LISTED: "true"}
    pattern, schema = rest.pop("path", None), rest.pop("schema", None)
    if schema and kind != "binaryFile":
        reader = reader.schema(schema)
    return reader.options(**rest).load(pattern or [storage.no_glob(name) for name in names])
