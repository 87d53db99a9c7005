"""AES-CMAC (RFC 4493) over a batch: one AES call per block position, not per key."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from Crypto.Cipher import AES

from lbf_spark.filter.arrays import Bools, Bytes, Ints, Words, bytes_of, ints_of
from lbf_spark.secret import Sensitive

# Indexed by how many bytes a message's last block holds: which to keep, and the padding to add.
_KEEP = np.array([[255] * n + [0] * (16 - n) for n in range(17)], np.uint8).view(np.uint64)
_PADDING = (np.eye(17, 16, dtype=np.uint8) * np.uint8(0x80)).view(np.uint64)


class Digests(NamedTuple):
    """PRF outputs as little-endian halves. `low` places a key; `high` shards and marks it."""

    low: Words
    high: Words

    @classmethod
    def from_blocks(cls, blocks: Words) -> Digests:
        return cls(blocks[:, 0].copy(), blocks[:, 1].copy())

    @classmethod
    def concat(cls, parts: list[Digests]) -> Digests:
        nothing = [np.empty(0, np.uint64)]
        return cls(
            np.concatenate([part.low for part in parts] or nothing),
            np.concatenate([part.high for part in parts] or nothing),
        )

    @property
    def size(self) -> int:
        return len(self.low)

    def take(self, which: Ints | Bools | slice) -> Digests:
        return Digests(self.low[which], self.high[which])

    def distinct(self) -> Digests:
        """Each digest once, nearly sorted by `low`, which makes a table fill in order."""
        # Sorting values with their positions in the low bits is far faster than argsort.
        position_bits = np.uint64(self.size.bit_length())
        keyed = self.low >> position_bits << position_bits | np.arange(self.size, dtype=np.uint64)
        keyed.sort()
        prefix = keyed >> position_bits
        ordered = self.take((keyed ^ prefix << position_bits).view(np.int64))
        is_new = ordered._differs_from_previous()
        # Different digests under one prefix can lie between a digest's repeats.
        clashes = prefix[1:][is_new[1:] & (prefix[1:] == prefix[:-1])]
        if len(clashes):
            at = np.flatnonzero(np.isin(prefix, clashes))
            run = ordered.take(at)
            ordered.low[at], ordered.high[at] = run.take(np.lexsort((run.high, run.low)))
            is_new = ordered._differs_from_previous()
        return ordered if is_new.all() else ordered.take(is_new)

    def _differs_from_previous(self) -> Bools:
        differs = np.ones(self.size, np.bool_)
        differs[1:] = (self.low[1:] != self.low[:-1]) | (self.high[1:] != self.high[:-1])
        return differs

    def shard(self, shards: int) -> Words:
        return ((self.high >> np.uint64(48)) * np.uint64(shards)) >> np.uint64(16)

    def placement(self, seed: int) -> Words:
        """64 uniform bits, independent of `high`, that a failed construction can redraw."""
        return self.low + self.high * np.uint64(seed) if seed else self.low


def _double(block: bytes) -> bytes:
    shifted = int.from_bytes(block, "big") << 1
    return ((shifted ^ (0x87 if shifted >> 128 else 0)) % 2**128).to_bytes(16, "big")


class Cmac(Sensitive):
    def __init__(self, key: bytes) -> None:
        self._aes = AES.new(key, AES.MODE_ECB)
        full_subkey = _double(self._aes.encrypt(bytes(16)))
        self._finish = _PADDING ^ np.frombuffer(_double(full_subkey), np.uint64)
        self._finish[16] = np.frombuffer(full_subkey, np.uint64)

    def __call__(self, encoded: pa.Array) -> Digests:
        if encoded.type == pa.int64():
            return self._of_ints(ints_of(encoded))
        return self._of_bytes(*bytes_of(encoded))

    def _encrypt(self, blocks: Words) -> Words:
        if len(blocks):
            memory = blocks.data.cast("B")
            self._aes.encrypt(memory, output=memory)
        return blocks

    def _of_ints(self, values: Ints) -> Digests:
        blocks = np.empty((len(values), 2), np.uint64)
        np.bitwise_xor(values.view(np.uint64), self._finish[8, 0], out=blocks[:, 0])
        blocks[:, 1] = self._finish[8, 1]
        return Digests.from_blocks(self._encrypt(blocks))

    def _of_bytes(self, data: Bytes, offsets: Ints) -> Digests:
        padded = np.concatenate([data, np.zeros(16, np.uint8)])
        windows = np.ndarray((len(data) + 1,), "V16", padded, strides=(1,))

        def blocks_at(positions: Ints) -> Words:
            return windows[positions].view(np.uint64).reshape(-1, 2)

        position, end = offsets[:-1].copy(), offsets[1:]
        state = np.zeros((len(end), 2), np.uint64)
        cells = state.view("V16").ravel()
        longer = np.flatnonzero(end - position > 16)
        while len(longer):
            chained = blocks_at(position[longer]) ^ state.take(longer, axis=0)
            cells[longer] = self._encrypt(chained).view("V16").ravel()
            position[longer] += 16
            longer = longer[end[longer] - position[longer] > 16]
        left = end - position
        state ^= (blocks_at(position) & _KEEP.take(left, axis=0)) ^ self._finish.take(left, axis=0)
        return Digests.from_blocks(self._encrypt(state))
