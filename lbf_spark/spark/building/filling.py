"""Fill the backups on the executors. PRF outputs are shuffled, and only shards come back."""

from __future__ import annotations

from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from lbf_spark.filter import backups, fileformat
from lbf_spark.filter.building import Recipe, shard_count
from lbf_spark.filter.exact.cutting import KeyedPrice
from lbf_spark.filter.exact.stretches import ExactSet
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.reader import Reader
from lbf_spark.filter.structure import Structure
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.building import worker
from lbf_spark.spark.shipping import java, sealed_keys


def exact_stretches(frame: DataFrame, price: KeyedPrice) -> tuple[ExactSet, int]:
    """The stretches, and how many keys lie outside them. Each task cuts one range of keys."""
    cut: Any = partial(worker.cut_stretches, price)
    ranges = frame.repartitionByRange(shard_count(price.key_count), "c0")
    parts = ranges.mapInArrow(cut, worker.STRETCH_SCHEMA).collect()
    stretches = [each for part in parts for each in ExactSet.read(Reader(part[0])).stretches]
    return ExactSet(sorted(stretches, key=lambda each: each.low)), sum(part[1] for part in parts)


def fill(frame: DataFrame, recipe: Recipe, key_count: int, secret: Secret) -> Structure:
    keyring = Keyring.derive(secret)
    shards = _shards(frame, recipe.for_tasks(), key_count, secret, keyring) if key_count else {}
    entries = [shards.get(shard) or recipe.build_shard([]) for shard in range(recipe.shards)]
    return Structure.open(recipe.assemble(entries, keyring), keyring)


def _shards(
    frame: DataFrame, recipe: Recipe, key_count: int, secret: Secret, keyring: Keyring
) -> dict[int, bytes]:
    spark = frame.sparkSession
    in_java = not (
        session.is_connect(spark)
        or recipe.routing.model.drift
        or session.settings(spark).get("engine") == "pandas"
        or java.load(spark)
    )
    ticket = sealed_keys.issue(spark, secret, keyring, for_jvm=in_java)
    if in_java:
        digests = _java_digests(frame, recipe, ticket, keyring)
    else:
        digest: Any = partial(worker.digest_keys, recipe, ticket)
        digests = frame.mapInArrow(digest, worker.DIGEST_SCHEMA)
    by_shard = digests.repartition(recipe.shards, "shard").sortWithinPartitions("shard", "region")
    build = _java_shards if in_java and _is_one_fuse(recipe, key_count) else _python_shards
    return build(by_shard, recipe)


def _is_one_fuse(recipe: Recipe, key_count: int) -> bool:
    """Then a shard has no rates to allocate, which only Python can do."""
    goal = recipe.goal
    kind = backups.smallest(goal.backup, key_count // recipe.shards, goal.fpr)
    return (
        recipe.routing.shares is None
        and not recipe.routing.model.terms
        and goal.budget is None
        and kind is backups.Fuse
    )


def _mapped(frame: DataFrame, function: Any) -> DataFrame:
    spark = frame.sparkSession
    as_bytes = session.jvm_of(spark).org.apache.spark.sql.Encoders.BINARY()
    return DataFrame(frame._jdf.mapPartitions(function, as_bytes).toDF(), spark)


def _java_digests(
    frame: DataFrame, recipe: Recipe, ticket: sealed_keys.Ticket, keyring: Keyring
) -> DataFrame:
    routing = recipe.routing
    no_keys = [fileformat.entry(None, 0) * routing.regions] * recipe.shards
    empty_filter = fileformat.write(routing, recipe.promises, no_keys, [], keyring)
    packets = _mapped(frame, java.new(frame.sparkSession, "Digester", empty_filter, ticket.text))
    place = "bigint(conv(hex(substring(value, 1, 4)), 16, 10))"
    return packets.selectExpr(
        f"{place} div {routing.regions} AS shard",
        f"{place} % {routing.regions} AS region",
        "substring(value, 5) AS digests",
    )


def _java_shards(by_shard: DataFrame, recipe: Recipe) -> dict[int, bytes]:
    builder = java.new(by_shard.sparkSession, "ShardBuilder", float(recipe.goal.fpr))
    table = session.to_arrow(_mapped(by_shard, builder))
    entries = {}
    for reader in map(Reader, table.column(0).to_pylist() if table else []):
        shard, keys = reader.unpack("II")
        entries[shard] = fileformat.entry(backups.Fuse.read(reader), keys)
    return entries


def _python_shards(by_shard: DataFrame, recipe: Recipe) -> dict[int, bytes]:
    build_shards: Any = partial(worker.build_shards, recipe)
    table = session.to_arrow(by_shard.mapInArrow(build_shards, worker.SHARD_SCHEMA))
    return dict(zip(*table.to_pydict().values(), strict=True)) if table else {}
