"""The calls that look at what is stored."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from lbf_spark.api import context
from lbf_spark.api.filters import Filter, load
from lbf_spark.errors import LbfError
from lbf_spark.options import SECRET
from lbf_spark.secret import SecretSource

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from lbf_spark.audit.run import Finding

_ONLY_ITS_SECRET = "An index opens only with the secret that built it"


@context.documenting([SECRET])
def inspect(
    folder: str | os.PathLike[str],
    *,
    secret: SecretSource | None = None,
    spark: SparkSession | None = None,
) -> list[dict[str, Any]] | None:
    """For each filter and index in a folder: its `name`, its size, and its `state`, such as fresh.

    It gives None if the path is no folder.

    Args:
        folder: A folder of filters and indexes, or one index.
        spark: The session. The default is the active one.

    Example:
        >>> lbf.build(spark.table("orders"), "order_id").save("filters/orders.lbf")
        >>> [entry["state"] for entry in lbf.inspect("filters/")]
        ['fresh']
    """
    from lbf_spark.indexes.job import inspecting
    from lbf_spark.spark.shipping import storage

    spark, path = context.required_session(spark), os.fspath(folder)
    files = storage.list_folder(spark, path)
    if files is None:
        return None
    entries = [_of_filter(spark, file, secret) for file in files if not inspecting.is_index(path)]
    for each in inspecting.indexes_in(spark, path):
        try:
            facts = inspecting.described(
                spark, each, context.required_secret(spark, secret, _ONLY_ITS_SECRET)
            )
        except LbfError as error:
            facts = {"state": f"unusable: {error}"}
        entries.append({"name": each.rpartition("/")[2]} | facts)
    return entries


@context.documenting([SECRET])
def attack(
    target: Filter | str | os.PathLike[str],
    keys: DataFrame,
    on: list[str] | None = None,
    *,
    cap: float | None = None,
    guesses: int = 10_000,
    seed: int = 0,
    secret: SecretSource | None = None,
) -> list[Finding]:
    """Attack your own filter or index with crafted keys, and give each attack's rate.

    Args:
        target: A filter, or the folder of one index.
        keys: All of the filter's keys, or the index's table. They are brought to the driver.
        on: The key's columns in `keys`, if they are named otherwise.
        cap: The rate to hold it to. The default is its own `worst_case_fpr`.
        guesses: How many keys each attack tries.
        seed: Seeds the attacks.

    Example:
        >>> any(each.broken for each in lbf.attack(f, orders, guesses=500))
        False
    """
    from lbf_spark.audit import run
    from lbf_spark.built.building import sampling
    from lbf_spark.indexes.job import inspecting

    if not isinstance(target, Filter):
        known = context.required_secret(keys.sparkSession, secret, _ONLY_ITS_SECRET)
        return inspecting.attacked(os.fspath(target), known, keys, on, (cap, guesses, seed))
    structure = target._structure
    rows = sampling.collect_as(keys, on or list(target.key_types), structure.routing.keys)
    return run.audit(structure, rows, structure.cap if cap is None else cap, guesses, seed)


def _of_filter(spark: SparkSession, path: str, secret: SecretSource | None) -> dict[str, Any]:
    from lbf_spark.built.sources import following

    name = {"name": path.partition("?")[0].rpartition("/")[2]}
    try:
        loaded = load(path, secret=secret)
    except LbfError as error:
        return name | {"state": f"unusable: {error}"}
    source, report = loaded._structure.promises.source, loaded.report
    origin = ", ".join(source["origin"][1:]) if source and "origin" in source else None
    facts = {
        "keys": report.keys,
        "columns": report.columns,
        "bytes": loaded.nbytes,
        "source": origin,
    }
    return name | facts | {"state": following.state(spark, source)}
