"""What a build runs in Python workers: digesting keys, then building shards."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from lbf_spark.filter.arrays import binary_column, bytes_of, ints_of, sorted_distinct
from lbf_spark.filter.building import Recipe
from lbf_spark.filter.exact.cutting import KeyedPrice, cut
from lbf_spark.filter.keys.encoding import canonical
from lbf_spark.filter.prf import Digests
from lbf_spark.spark.shipping.sealed_keys import Ticket

DIGEST_SCHEMA = "shard long, region long, digests binary"
STRETCH_SCHEMA = "stretches binary, left long"
SHARD_SCHEMA = "shard long, entries binary"
_BUFFER_BYTES = 16 << 20
_DIGESTS_PER_ROW = 256  # Keeps an Arrow batch of 10,000 such rows near 40 MB.


def digest_keys(
    recipe: Recipe, ticket: Ticket, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    keyring = ticket.redeem()
    for table in buffered(batches):
        for shard, region, digests in recipe.digest(canonical(table.columns), keyring):
            blocks = np.column_stack(digests)
            offsets = np.append(np.arange(0, blocks.nbytes, 16 * _DIGESTS_PER_ROW), blocks.nbytes)
            labels = [np.full(len(offsets) - 1, label) for label in (shard, region)]
            packed = binary_column(blocks, offsets).cast(pa.binary())
            yield pa.record_batch([*labels, packed], names=["shard", "region", "digests"])


def buffered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        if size >= _BUFFER_BYTES:
            yield pa.Table.from_batches(held)
            held, size = [], 0
    if held:
        yield pa.Table.from_batches(held)


def build_shards(recipe: Recipe, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The batches must be sorted by shard."""
    for shard, runs in itertools.groupby(_runs(batches), key=lambda run: run[0]):
        entries = recipe.build_shard(run[1:] for run in runs)
        yield pa.record_batch([[shard], [entries]], names=["shard", "entries"])


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, int, Digests]]:
    for batch in filter(len, batches):
        shards, regions = ints_of(batch.column(0)), ints_of(batch.column(1))
        data, offsets = bytes_of(batch.column(2).cast(pa.large_binary()))
        changes = np.flatnonzero(np.diff(shards) | np.diff(regions)) + 1
        for start, end in itertools.pairwise([0, *changes, len(batch)]):
            blocks = data[offsets[start] : offsets[end]].view(np.uint64).reshape(-1, 2)
            yield int(shards[start]), int(regions[start]), Digests.from_blocks(blocks)


def cut_stretches(price: KeyedPrice, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """One range of keys as exact stretches, with the count of keys that are left over."""
    keys = np.empty(0, np.int64)
    for table in buffered(batches):
        keys = sorted_distinct(np.append(keys, ints_of(table.column(0))))
    exact = cut(keys, price)
    yield pa.record_batch(
        [[exact.to_bytes()], [len(keys) - exact.keys]], names=["stretches", "left"]
    )
