"""Fill the backups on the executors. Only PRF outputs are shuffled; only shards come back."""

from __future__ import annotations

from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from lbf_spark.filter import fileformat
from lbf_spark.filter.building import Recipe
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.structure import Structure
from lbf_spark.secret import Secret
from lbf_spark.spark import java, session, tickets, worker


def fill(frame: DataFrame, recipe: Recipe, secret: Secret) -> Structure:
    keyring = Keyring.derive(secret)
    build_shards: Any = partial(worker.build_shards, recipe)
    built = (
        _digests(frame, recipe, secret, keyring)
        .repartition(recipe.shards, "shard")
        .sortWithinPartitions("shard", "region")
        .mapInArrow(build_shards, worker.SHARD_SCHEMA)
    )
    table = session.to_arrow(built)
    shards = dict(zip(*table.to_pydict().values(), strict=True)) if table else {}
    entries = [shards.get(shard) or recipe.build_shard([]) for shard in range(recipe.shards)]
    return Structure.open(recipe.assemble(entries, keyring), keyring)


def _digests(frame: DataFrame, recipe: Recipe, secret: Secret, keyring: Keyring) -> DataFrame:
    spark, routing = frame.sparkSession, recipe.routing
    in_java = not (
        session.is_connect(spark)
        or routing.model.drift
        or session.settings(spark).get("engine") == "pandas"
        or java.load(spark)
    )
    ticket = tickets.issue(spark, secret, keyring, for_jvm=in_java)
    if not in_java:
        digest: Any = partial(worker.digest_keys, recipe, ticket)
        return frame.mapInArrow(digest, worker.DIGEST_SCHEMA)
    no_keys = [fileformat.entry(None, 0) * routing.regions] * recipe.shards
    empty_filter = fileformat.write(routing, recipe.goal.cap, no_keys, keyring)
    digester = java.new(spark, "Digester", empty_filter, ticket.text)
    as_bytes = session.jvm_of(spark).org.apache.spark.sql.Encoders.BINARY()
    packets = DataFrame(frame._jdf.mapPartitions(digester, as_bytes).toDF(), spark)
    place = "bigint(conv(hex(substring(value, 1, 4)), 16, 10))"
    return packets.selectExpr(
        f"{place} div {routing.regions} AS shard",
        f"{place} % {routing.regions} AS region",
        "substring(value, 5) AS digests",
    )
