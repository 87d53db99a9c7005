"""An index as a target: a key passes if it opens any file."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa

from lbf_spark.audit.targets import Target, View, public_keyring
from lbf_spark.filter.arrays import Bools, Floats, Ints
from lbf_spark.filter.keyring import Keyring
from lbf_spark.indexes import blocks, model, shards
from lbf_spark.indexes.manifest import KeyList, Opened


class _HeldList:
    """A list in memory. Each fingerprint stands for a range of digests."""

    def __init__(self, keys: KeyList, keyring: Keyring, read: Callable[[str], bytes]) -> None:
        is_live = np.array([name is not None for name in keys.files])
        starts, spans = [np.array([-1])], [np.array([0])]
        for shard, place in keys.placed():
            digests, spots = shards.read(shard, place, read(shard.name), keyring)
            starts.append(digests[is_live[spots >> blocks.BITS]])
            spans.append(np.full(len(starts[-1]), 1 << shards.DIGEST_BITS - shard.bits))
        self._starts, self._spans = np.concatenate(starts), np.concatenate(spans)

    def holds(self, digests: Ints) -> Bools:
        at = np.searchsorted(self._starts, digests, "right") - 1
        found: Bools = (at > 0) & (digests - self._starts[at] < self._spans[at])
        return found


def of_index(opened: Opened, read: Callable[[str], bytes]) -> Target:
    """`read` gives the bytes of one of the index's files."""
    index = opened.manifest
    strays = [_HeldList(keys, opened.keyring, read) for keys in index.strays]
    homes = [_HeldList(region.keys, opened.keyring, read) for region in index.regions]
    cuts = np.array(
        [cut for region in index.regions for cut in (region.low, region.high)],
        f"S{model.LONGEST_CUT}",
    )
    rates = np.array([*(region.keys.rate for region in index.regions), 0]) + index.stray_rate

    def regions_of(rows: pa.Table) -> Ints:
        passed = np.searchsorted(cuts, model.marks(rows.column(0)), "right")
        return np.where(passed % 2, passed // 2, -1)

    def test(keyring: Keyring, rows: pa.Table) -> Bools:
        digests, regions = shards.digests_of(rows, keyring), regions_of(rows)
        found = np.zeros(len(rows), np.bool_)
        for keys in strays:
            found |= keys.holds(digests)
        for region in np.unique(regions[regions >= 0]):
            found[regions == region] |= homes[region].holds(digests[regions == region])
        return found

    def rate_of(rows: pa.Table) -> Floats:
        by_row: Floats = rates[regions_of(rows)]
        return by_row

    view = View(
        lambda rows: (regions_of(rows) >= 0).astype(np.int64),
        rate_of,
        partial(test, public_keyring()),
    )
    return Target(partial(test, opened.keyring), view, opened.nbytes)
