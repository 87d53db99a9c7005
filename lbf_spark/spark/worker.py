"""What runs in Python workers: testing batches, and the two halves of a distributed build."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import SparkFiles

from lbf_spark.errors import LbfError
from lbf_spark.filter.arrays import Bools, binary_column, bytes_of, ints_of
from lbf_spark.filter.building import Recipe
from lbf_spark.filter.keys import Field, canonical, decimal_shape
from lbf_spark.filter.prf import Digests
from lbf_spark.filter.structure import Structure
from lbf_spark.spark.tickets import Ticket

DIGEST_SCHEMA = "shard long, region long, digests binary"
SHARD_SCHEMA = "shard long, entries binary"
_BUFFER_BYTES = 16 << 20
_DIGESTS_PER_ROW = 256  # Keeps an Arrow batch of 10,000 such rows near 40 MB.

_opened: WeakKeyDictionary[Any, Structure] = WeakKeyDictionary()


@lru_cache(maxsize=4)
def _open_artifact(name: str, ticket: Ticket) -> Structure:
    return Structure.open(Path(SparkFiles.get(name)).read_bytes(), ticket.redeem())


@dataclass(frozen=True)
class Shipment:
    """A filter on its way to the workers: a broadcast, or on Connect an artifact's name."""

    source: Any
    ticket: Ticket
    counters: tuple[Any, Any] | None

    def open(self) -> Structure:
        if isinstance(self.source, str):
            return _open_artifact(self.source, self.ticket)
        if self.source not in _opened:  # A worker drops a broadcast once its tasks don't use it.
            _opened[self.source] = Structure.open(self.source.value, self.ticket.redeem())
        return _opened[self.source]

    def test_wire(self, columns: Iterable[Any]) -> Bools:
        """The last column says which rows have a whole key; the others hold no NULL."""
        structure = self.open()
        *values, whole = columns
        arrays = map(_as_arrow, values, structure.routing.fields)
        return self._counted(structure.test(canonical(list(arrays))) & np.asarray(whole))

    def test_raw(self, columns: Iterable[Any]) -> Bools:
        """For SQL, where the columns come as they are."""
        structure = self.open()
        named, unsure = {}, False
        for position, column in enumerate(columns):
            if isinstance(column, pd.Series) and column.dtype.kind == "f":
                column, rounded = _undo_floats(column, structure.routing.fields[position])
                unsure |= rounded
            named[position] = column
        return self._counted(structure.contains(named) | unsure)

    def _counted(self, found: Bools) -> Bools:
        if self.counters:
            self.counters[0].add(len(found))
            self.counters[1].add(int(np.count_nonzero(found)))
        return found


def _as_arrow(column: Any, field: Field) -> pa.Array:
    if not isinstance(column, pd.Series):
        return column
    shape = decimal_shape(field.type)
    kind = pa.decimal128(38, shape[1]) if shape else pa.large_binary() if field.is_bytes else None
    return pa.array(column.to_numpy(), kind)


def _undo_floats(column: pd.Series, field: Field) -> tuple[Any, Any]:
    """pandas turns integers beside a NULL into floats. Those it may have rounded must pass."""
    if field.type != "bigint":
        return column, False
    rounded = (column.abs() >= 2**53).to_numpy()
    if (column.dropna() % 1).any():
        raise LbfError("The filter holds integers and got fractions: cast the column first.")
    return column.mask(rounded).astype("Int64"), rounded


def digest_keys(
    recipe: Recipe, ticket: Ticket, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    keyring = ticket.redeem()
    for table in _buffered(batches):
        for shard, region, digests in recipe.digest(canonical(table.columns), keyring):
            blocks = np.column_stack(digests)
            offsets = np.append(np.arange(0, blocks.nbytes, 16 * _DIGESTS_PER_ROW), blocks.nbytes)
            labels = [np.full(len(offsets) - 1, label) for label in (shard, region)]
            packed = binary_column(blocks, offsets).cast(pa.binary())
            yield pa.record_batch([*labels, packed], names=["shard", "region", "digests"])


def _buffered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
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
