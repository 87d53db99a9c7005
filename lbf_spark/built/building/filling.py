"""Fill the backups on the executors. PRF outputs are shuffled, and only shards come back."""

from __future__ import annotations

from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from lbf_spark.built.building import worker
from lbf_spark.filter.building import Recipe, shard_count
from lbf_spark.filter.exact.cutting import KeyedPrice
from lbf_spark.filter.exact.stretches import ExactSet
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.reader import Reader
from lbf_spark.filter.structure import Structure
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.shipping import sealed_keys


def exact_stretches(frame: DataFrame, price: KeyedPrice) -> tuple[ExactSet, int]:
    """The stretches, and how many keys lie outside them. Each task cuts one range of keys."""
    cut: Any = partial(worker.cut_stretches, price)
    ranges = frame.repartitionByRange(shard_count(price.key_count), "c0")
    parts = ranges.mapInArrow(cut, worker.STRETCH_SCHEMA).collect()
    stretches = [each for part in parts for each in ExactSet.read(Reader(part[0])).stretches]
    return ExactSet(sorted(stretches, key=lambda each: each.low)), sum(part[1] for part in parts)


def fill(frame: DataFrame, recipe: Recipe, key_count: int, secret: Secret) -> Structure:
    keyring = Keyring.derive(secret)
    shards = _shards(frame, recipe.for_tasks(), secret, keyring) if key_count else {}
    entries = [shards.get(shard) or recipe.build_shard([]) for shard in range(recipe.shards)]
    return Structure.open(recipe.assemble(entries, keyring), keyring)


def _shards(frame: DataFrame, recipe: Recipe, secret: Secret, keyring: Keyring) -> dict[int, bytes]:
    ticket = sealed_keys.issue(frame.sparkSession, secret, keyring, for_jvm=False)
    digest: Any = partial(worker.digest_keys, recipe, ticket)
    digests = frame.mapInArrow(digest, worker.DIGEST_SCHEMA)
    by_shard = digests.repartition(recipe.shards, "shard").sortWithinPartitions("shard", "region")
    build_shards: Any = partial(worker.build_shards, recipe)
    table = session.to_arrow(by_shard.mapInArrow(build_shards, worker.SHARD_SCHEMA))
    return dict(zip(*table.to_pydict().values(), strict=True)) if table else {}
