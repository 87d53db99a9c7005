"""Find the indexes in a folder, say how much of its table each covers, and attack one."""

from __future__ import annotations

from typing import Any

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.audit import run
from lbf_spark.errors import LbfError
from lbf_spark.indexes import attack_target
from lbf_spark.indexes.card import IndexCard
from lbf_spark.indexes.job.folder import IndexFolder
from lbf_spark.indexes.job.table import IndexedTable
from lbf_spark.indexes.manifest import Opened
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns
from lbf_spark.spark.shipping import storage


def is_index(path: str) -> bool:
    return path.rstrip("/").endswith(".index")


def indexes_in(spark: SparkSession, path: str) -> list[str]:
    """The paths of the indexes in a folder, or of the one that it is."""
    if is_index(path):
        return [path.rstrip("/")]
    if not storage.reaches(spark, path):
        return []
    with storage.explained("list", path):
        system, folder = storage.locate(spark, path)
        found = [each.getPath() for each in system.listStatus(folder) if each.isDirectory()]
        return sorted(each.toString() for each in found if is_index(each.getName()))


def described(spark: SparkSession, path: str, secret: Secret) -> dict[str, Any]:
    folder = IndexFolder(spark, path)
    opened = _opened(folder, secret)
    index = folder.without_damaged_parts(opened.manifest)
    covered = files = 0
    try:
        table = IndexedTable.of_index(spark, index)
        files = table.file_count
        if table.columns == index.columns:
            covered = len(table.files.keys() & index.files.keys())
        state = f"covers {covered:,} of {files:,} files"
        state += "" if table.columns == index.columns else ", since its key is now read differently"
    except Exception as error:  # Spark has many errors for a table that is gone.
        state = f"table unreadable ({session.gist(error)})"
    card = IndexCard.of(path, opened, files, 0, 0).to_dict()
    facts = {key: card[key] for key in ("table", "columns", "keys", "regions", "table_files")}
    return facts | {"bytes": opened.nbytes, "files": covered, "state": state}


def attacked(
    path: str,
    secret: Secret,
    table: DataFrame,
    on: list[str] | None,
    attack: tuple[float | None, int, int],
) -> list[run.Finding]:
    """`attack` is the cap, if it is not the index's own; the guesses; and the seed."""
    folder = IndexFolder(table.sparkSession, path)
    opened = _opened(folder, secret)
    index = opened.manifest
    indexed = IndexedTable(table, on or [column.name for column in index.columns])
    if not index.keys or not index.files.keys() <= indexed.files.keys():
        raise LbfError(
            "A key that the audit doesn't know of would count as a false positive: pass the "
            "index's own table as its keys, and bring the index up to date first."
        )
    keys = indexed.rows(list(index.files)).drop("file").dropna()
    cap, guesses, seed = attack
    return run.audit_index(
        attack_target.of_index(opened, folder.read),
        index.fields,
        columns.collect(keys, index.fields),
        index.settings.worst_case_fpr if cap is None else cap,
        guesses,
        seed,
    )


def _opened(folder: IndexFolder, secret: Secret) -> Opened:
    if (opened := folder.newest(secret)) is None:
        raise LbfError(f"{folder.path} holds no finished index: index the table.")
    return opened
