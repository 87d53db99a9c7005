"""What an index job runs in Python workers: sending each key to its shard, and writing shards."""

from __future__ import annotations

import json
import uuid
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lbf_spark.built.building.worker import buffered
from lbf_spark.errors import LbfError
from lbf_spark.filter.arrays import Ints, binary_column, bytes_of, ints_of
from lbf_spark.filter.keys.encoding import canonical
from lbf_spark.indexes import blocks, shards
from lbf_spark.indexes.growth import Draft
from lbf_spark.indexes.model import sortable
from lbf_spark.spark.shipping.sealed_keys import Ticket

ENTRY_SCHEMA = "shard long, entries binary"
OUTPUT_SCHEMA = "note string, name string, content binary"
# In place of a shard's number. Each entry is then a count of a file's rows: negative for those
# with a NULL in their key.
TALLIES = -1

_ENTRY = np.dtype([("digest", "<i8"), ("spot", "<u4")])
_ENTRIES_PER_ROW = 340  # Keeps an Arrow batch of 10,000 such rows near 40 MB.


@dataclass(frozen=True)
class Job:
    drafts: list[Draft]
    marks: list[int]  # Of the new files, in the order of the first draft's
    cuts: list[blocks.Cut]  # Of each of those
    prefix: str  # Of the names of this run's files
    ticket: Ticket


def route_keys(job: Job, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Takes a key's columns, its row's number, and last its file's mark."""
    keyring, numbers = job.ticket.redeem(), {mark: at for at, mark in enumerate(job.marks)}
    homes = {
        file: (draft, draft.range, position)
        for draft in job.drafts
        if draft.range
        for position, file in enumerate(draft.range.files)
    }
    rows_seen = Counter[int]()
    for table in buffered(batches):
        for mark, rows in _runs(table):
            if mark not in numbers:
                raise LbfError("Spark read a file that the table didn't list: index it again.")
            number = numbers[mark]
            if rows["row"].null_count:  # One task reads all of such a file, in order.
                counted = pa.array(rows_seen[mark] + np.arange(len(rows)))
                rows = rows.set_column(rows.num_columns - 1, "row", counted)
                rows_seen[mark] += len(rows)
            *columns, row_numbers = rows.drop_null().columns
            keys = canonical(columns)
            block = job.cuts[number].blocks_of(ints_of(row_numbers))
            counts = np.array([len(keys), len(keys) - len(rows)])
            yield _batch(np.full(2, TALLIES), counts, number)
            digests = shards.digests_of(keys, keyring)
            if number in homes and len(keys):
                draft, region, position = homes[number]
                first = sortable(keys.column(0))
                low, high = (pa.scalar(cut, first.type) for cut in (region.low, region.high))
                inside = np.asarray(pc.and_(pc.greater_equal(first, low), pc.less(first, high)))
                yield _of_file(draft, position, digests[inside], block[inside])
                digests, block = digests[~inside], block[~inside]
            yield _of_file(job.drafts[0], number, digests, block)


def route_merged(job: Job, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Takes the paths and contents of the shards of the lists that are merged."""
    keyring = job.ticket.redeem()
    sources: dict[str, tuple[shards.Shard, shards.Place, Draft, Ints]] = {}
    for draft in (each for each in job.drafts if each.merged):
        positions = {name: at for at, name in enumerate(draft.files)}
        for keys in draft.merged:
            moved = np.array([positions[name] if name else -1 for name in keys.files])
            sources |= {shard.name: (shard, at, draft, moved) for shard, at in keys.placed()}
    for batch in batches:
        for path, content in zip(*batch.columns, strict=True):
            shard, place, draft, moved = sources[path.as_py().rpartition("/")[2]]
            digests, spots = shards.read(shard, place, content.as_py(), keyring)
            files = moved[spots >> blocks.BITS]
            spots = files << blocks.BITS | spots & blocks.MOST
            yield _batch(np.array([TALLIES]), np.array([1]), len(job.marks))
            yield _to_shards(draft, digests[files >= 0], spots[files >= 0])


def write_shards(job: Job, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The batches must be sorted by shard."""
    keyring, firsts = job.ticket.redeem(), [draft.first_shard for draft in job.drafts]
    runs = (run for batch in batches for run in _runs(pa.table(batch).select([1, 0])))
    for number, own in groupby(runs, key=lambda run: run[0]):
        parts = [bytes_of(rows.column(0).cast(pa.large_binary()))[0] for _, rows in own]
        entries = np.concatenate(parts).view(_ENTRY)
        digests, spots = entries["digest"], entries["spot"].astype(np.int64)
        if number == TALLIES:
            keys, nulls = (
                np.bincount(spots, counts.clip(0), len(job.marks) + 1).astype(np.int64).tolist()
                for counts in (digests, -digests)
            )
            yield _output({"keys": keys, "nulls": nulls}, None, None)
            continue
        draft = job.drafts[bisect_right(firsts, number) - 1]
        digests, spots = blocks.without_scattered(*shards.distinct(digests, spots))
        # A new name for each attempt, so that a late one can't spoil a file that is in use.
        name = f"{job.prefix}{uuid.uuid4().hex[:8]}.part"
        bits = draft.bits_for(len(digests))
        shard, data = shards.write(name, draft.place(number), bits, digests, spots, keyring)
        yield _output({"number": number, "shard": vars(shard)}, name, data)


def _runs(table: pa.Table) -> Iterator[tuple[int, pa.Table]]:
    """Each run of one value in the last column, with the other columns."""
    labels, others = ints_of(table.columns[-1]), table.remove_column(table.num_columns - 1)
    starts = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    for start, end in pairwise([0, *starts, len(table)] if len(table) else []):
        yield int(labels[start]), others.slice(start, end - start)


def _of_file(draft: Draft, position: int, digests: Ints, block: Ints) -> pa.RecordBatch:
    entries = shards.distinct(digests, position << blocks.BITS | block)
    return _to_shards(draft, *blocks.without_scattered(*entries))


def _to_shards(draft: Draft, rising: Ints, spots: Ints) -> pa.RecordBatch:
    numbers = draft.first_shard + (rising >> (shards.DIGEST_BITS - draft.shard_bits))
    return _batch(numbers, rising, spots)


def _batch(numbers: Ints, digests: Ints, spots: Ints | int) -> pa.RecordBatch:
    """Entries of one shard lie together, and travel many to a row."""
    entries = np.empty(len(digests), _ENTRY)
    entries["digest"], entries["spot"] = digests, spots
    changes = np.flatnonzero(numbers[1:] != numbers[:-1]) + 1
    starts = np.union1d(changes, np.arange(0, len(entries), _ENTRIES_PER_ROW))
    offsets = np.append(starts, len(entries)) * _ENTRY.itemsize
    packed = binary_column(entries.view(np.uint8), offsets).cast(pa.binary())
    return pa.record_batch([numbers[starts], packed], names=["shard", "entries"])


def _output(note: object, name: str | None, content: bytes | None) -> pa.RecordBatch:
    columns = [[json.dumps(note)], pa.array([name], pa.string()), pa.array([content], pa.binary())]
    return pa.record_batch(columns, names=["note", "name", "content"])
