"""A shard: sorted fingerprints, each with its spot, in pages that are authenticated one by one.

Shard.scala searches what this writes.
"""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass
from hashlib import sha256
from itertools import pairwise

import numpy as np
import pyarrow as pa

from lbf_spark.errors import FormatError
from lbf_spark.filter.arrays import Ints
from lbf_spark.filter.backups.packing import from_bits, to_bits
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.encoding import encode
from lbf_spark.indexes import blocks

DIGEST_BITS = 63  # One fewer than a word has, so that digests sort as Java's numbers
_PAGE_ENTRIES = 2048
_PAGE_HEADER = struct.Struct("<IB")
_TAG_BYTES = 16
_WIDEST_CELL = 56  # The JVM reads a cell with one unaligned load.


@dataclass(frozen=True)
class Shard:
    """A manifest's entry for one file of the index. A fingerprint is a digest's top `bits`."""

    name: str
    bytes: int
    entries: int
    bits: int
    page_bits: int
    sha256: str = ""  # By which a run finds damage without the secret. Format 1 has none.


@dataclass(frozen=True)
class Place:
    """A shard's number among its list's 2^`shard_bits`, and what that list's spots must hold."""

    number: int
    shard_bits: int
    files: int
    block_bits: int = 0

    @property
    def spot_bits(self) -> int:
        return (self.files - 1).bit_length() + self.block_bits


def digests_of(keys: pa.Table, keyring: Keyring) -> Ints:
    """Of canonical rows."""
    return (keyring.prf(0)(encode(keys, keys.num_columns)).low >> np.uint64(1)).view(np.int64)


def distinct(values: Ints, spots: Ints) -> tuple[Ints, Ints]:
    """Each pair once, in order."""
    order = np.argsort(values)
    values, spots = values[order], spots[order]
    if (values[1:] == values[:-1]).any():
        runs = np.cumsum(np.append(0, values[1:] != values[:-1]))
        spots = np.sort(runs << 32 | spots, kind="stable") & 0xFFFFFFFF
    is_new = np.ones(len(values), np.bool_)
    is_new[1:] = (values[1:] != values[:-1]) | (spots[1:] != spots[:-1])
    return values[is_new], spots[is_new]


def write(
    name: str, place: Place, bits: int, digests: Ints, spots: Ints, keyring: Keyring
) -> tuple[Shard, bytes]:
    """The digests rise, and each goes with its spot."""
    cells = blocks.packed(spots, place.block_bits)
    fingerprints = digests >> (DIGEST_BITS - bits)
    page_bits = min(bits - place.shard_bits, (len(digests) // _PAGE_ENTRIES).bit_length())
    starts = _page_starts(place, bits, page_bits)
    ends = np.append(np.searchsorted(fingerprints, starts), len(fingerprints))
    pages = []
    for page, (first, after) in enumerate(pairwise(ends)):
        body = _page(fingerprints[first:after] - starts[page], cells[first:after], place.spot_bits)
        pages.append(body + _tag(keyring, name, page, body))
    offsets = np.cumsum([4 * (len(pages) + 1), *map(len, pages)]).astype("<u4")
    data = offsets.tobytes() + b"".join(pages)
    return Shard(name, len(data), len(digests), bits, page_bits, sha256(data).hexdigest()), data


def read(shard: Shard, place: Place, data: bytes, keyring: Keyring) -> tuple[Ints, Ints]:
    """What `write` was given, less the bits of each digest that are not in its fingerprint."""
    if len(data) != shard.bytes:
        raise damaged(shard.name)
    starts = _page_starts(place, shard.bits, shard.page_bits)
    offsets = np.frombuffer(data, "<u4", len(starts) + 1).tolist()
    if offsets[-1] != len(data):
        raise damaged(shard.name)
    fingerprints, spots = [], []
    for page, (first, after) in enumerate(pairwise(offsets)):
        signed = data[first:after]
        body, tag = signed[:-_TAG_BYTES], signed[-_TAG_BYTES:]
        if tag != _tag(keyring, shard.name, page, body):
            raise damaged(shard.name)
        values, cells = _read_page(body, place.spot_bits)
        fingerprints.append(values + starts[page])
        spots.append(blocks.unpacked(cells, place.block_bits))
    return np.concatenate(fingerprints) << (DIGEST_BITS - shard.bits), np.concatenate(spots)


def damaged(name: str) -> FormatError:
    return FormatError(f"The index's part {name} is damaged: index the table again.")


def _page_starts(place: Place, bits: int, page_bits: int) -> Ints:
    numbers = (place.number << page_bits) + np.arange(1 << page_bits, dtype=np.int64)
    return numbers << (bits - place.shard_bits - page_bits)


def _page(offsets: Ints, spots: Ints, spot_bits: int) -> bytes:
    """Rice coding: each gap's low bits as they are, and the rest in unary."""
    mean_gap = int(offsets[-1]) / len(offsets) if len(offsets) else 0
    rice_bits = min(_WIDEST_CELL, int(math.log2(max(mean_gap, 1))))
    gaps = np.diff(offsets, prepend=0)
    ones = np.cumsum((gaps >> rice_bits) + 1) - 1
    unary = np.zeros(ones[-1] + 1 if len(ones) else 0, np.uint8)
    unary[ones] = 1
    sections = to_bits(gaps, rice_bits), to_bits(np.ascontiguousarray(spots), spot_bits), unary
    packed = (np.packbits(section, bitorder="little").tobytes() for section in sections)
    return _PAGE_HEADER.pack(len(offsets), rice_bits) + b"".join(packed)


def _read_page(body: bytes, spot_bits: int) -> tuple[Ints, Ints]:
    count, rice_bits = _PAGE_HEADER.unpack_from(body)
    rest = np.unpackbits(np.frombuffer(body, np.uint8)[_PAGE_HEADER.size :], bitorder="little")
    cells = []
    for width in (rice_bits, spot_bits):
        cells.append(from_bits(rest, count, width, np.dtype(np.int64)))
        rest = rest[(count * width + 7) // 8 * 8 :]
    quotients = np.flatnonzero(rest) - np.arange(count)
    return (quotients << rice_bits) + np.cumsum(cells[0]), cells[1]


def _tag(keyring: Keyring, name: str, page: int, body: bytes) -> bytes:
    return keyring.mac().update(f"{name} {page} ".encode() + body).digest()[:_TAG_BYTES]
