"""Which lists a run writes: one for each new region, and merged lists of strays.

Stray lists merge without reading the table again only if their fingerprints are equally long. So
the length follows the size of the whole index, and changes about once each time that doubles.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from lbf_spark.errors import LbfError
from lbf_spark.indexes.blocks import Cut
from lbf_spark.indexes.manifest import FileFacts, KeyList, Manifest, Region
from lbf_spark.indexes.model import Model, Range
from lbf_spark.indexes.shards import DIGEST_BITS, Place, Shard

SHARD_ENTRIES = 1 << 20


@dataclass(frozen=True)
class Draft:
    """A list to be written. Its shards are numbered, across the run, from `first_shard`."""

    files: tuple[str, ...]
    shard_bits: int
    bits: int = 0  # Of a stray's fingerprint
    range: Range | None = None
    merged: tuple[KeyList, ...] = ()
    first_shard: int = 0
    block_bits: int = 0

    def place(self, shard: int) -> Place:
        return Place(shard - self.first_shard, self.shard_bits, len(self.files), self.block_bits)

    def bits_for(self, entries: int) -> int:
        """For a shard of this many. A region's list is never merged, so each fits its own."""
        if self.range is None:
            return self.bits
        return _checked(math.log2(entries / self.range.rate) + self.shard_bits)

    def filled(self, shards: dict[int, Shard]) -> KeyList:
        numbers = range(self.first_shard, self.first_shard + (1 << self.shard_bits))
        return KeyList(self.files, tuple(map(shards.get, numbers)), self.block_bits)


def stray_bits(index: Manifest, new_keys: int) -> int:
    """Strays have half of fpr. A run spends part of what is left, so some is left for ever."""
    left = index.settings.fpr / 2 - index.stray_rate
    needed = math.log2(max(1, index.keys + new_keys) / (left / (4 if index.strays else 2)))
    return max([_checked(needed), *(keys.bits for keys in index.strays)])


def drafts(index: Manifest, cuts: dict[str, Cut], model: Model, strays: int) -> list[Draft]:
    """The first takes the new files' `strays`, at their own numbers. The regions come next."""
    new = tuple(cuts)
    bits = stray_bits(index, sum(cut.rows for cut in cuts.values()))
    by_bits = defaultdict(list)
    for keys in index.strays:
        by_bits[keys.bits].append(keys)
    merged, size = [], strays
    for keys in sorted(by_bits.pop(bits, []), key=lambda keys: keys.entries):
        if keys.entries <= 2 * size or _is_mostly_gone(keys, index):
            merged.append(keys)
            size += keys.entries
    made = [_merging(new, merged, strays, bits)]
    for each in model.ranges:
        made.append(Draft(tuple(new[at] for at in each.files), _shard_bits(each.keys), range=each))
    for shorter, lists in by_bits.items():  # No more of these will come.
        if len(lists) > 1 or _is_mostly_gone(lists[0], index):
            made.append(_merging((), lists, 0, shorter))
    numbered, first = [], 0
    for draft in made:
        own = (cuts[name].bits for name in draft.files if name in cuts)
        block_bits = max([0, *own, *(keys.block_bits for keys in draft.merged)])
        numbered.append(replace(draft, first_shard=first, block_bits=block_bits))
        first += 1 << draft.shard_bits
    return numbered


def grown(
    index: Manifest,
    model: Model,
    written: list[Draft],
    shards: dict[int, Shard],
    files: dict[str, FileFacts],
) -> Manifest:
    """The index after a run."""
    regions = [
        replace(region, share=share)
        for region, share in zip(index.regions, model.old_shares, strict=True)
    ]
    merged = {id(keys) for draft in written for keys in draft.merged}
    strays = [keys for keys in index.strays if id(keys) not in merged]
    for draft in written:
        keys = draft.filled(shards)
        if keys.entries and draft.range:
            regions.append(Region(draft.range.low, draft.range.high, draft.range.share, keys))
        elif keys.entries:
            strays.append(keys)
    return replace(
        index,
        files=index.files | files,
        regions=tuple(sorted(regions, key=lambda region: region.low)),
        strays=tuple(strays),
        frontier=model.frontier,
    )


def _merging(new: tuple[str, ...], lists: list[KeyList], strays: int, bits: int) -> Draft:
    kept = dict.fromkeys(name for keys in lists for name in keys.files if name)
    entries = strays + sum(keys.entries for keys in lists)
    return Draft((*new, *kept), min(bits, _shard_bits(entries)), bits, merged=tuple(lists))


def _is_mostly_gone(keys: KeyList, index: Manifest) -> bool:
    left = sum(index.files[name].keys for name in keys.files if name)
    return 2 * left < keys.entries or 2 * keys.files.count(None) > len(keys.files)


def _shard_bits(entries: int) -> int:
    return (entries // SHARD_ENTRIES).bit_length()


def _checked(bits: float) -> int:
    if bits > DIGEST_BITS:
        raise LbfError("An index of so many keys can't reach so low a rate: raise fpr.")
    return math.ceil(bits)
