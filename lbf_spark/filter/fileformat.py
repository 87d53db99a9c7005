"""The filter file, version 1. docs/format.md describes it byte by byte."""

from __future__ import annotations

import json
import struct
from typing import Any, NamedTuple

import numpy as np

from lbf_spark.errors import CannotFilter, FormatError, SecretError
from lbf_spark.filter.backups import KINDS, Backup
from lbf_spark.filter.keyring import MAX_REGIONS, Keyring
from lbf_spark.filter.keys.encoding import KEY_TYPE, MAX_COLUMNS, Field
from lbf_spark.filter.learning.models import Model
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.reader import Reader, require, sized

MAGIC = b"\x89LBF\r\n\x1a\n"
VERSION = 1
MAX_FILE_BYTES = 2_000_000_000  # The Java probe holds a filter in one array.
HEADER = struct.Struct("<8sHQ16s8s")  # magic, version, file length, salt, key check
ENTRY_BYTES = 9
_MAC_BYTES = 32
_BACKUPS = {kind.code: kind for kind in KINDS}


class Entry(NamedTuple):
    """One region's backup in one shard. With no keys there is none, and nothing passes."""

    backup: Backup | None
    keys: int
    nbytes: int


def check_size(nbytes: float) -> None:
    if nbytes > MAX_FILE_BYTES:
        raise CannotFilter(
            f"The filter takes {nbytes:,.0f} bytes or more and the limit is {MAX_FILE_BYTES:,}: "
            "raise fpr or split the keys."
        )


def entry(backup: Backup | None, keys: int) -> bytes:
    code, payload = (backup.code, backup.to_bytes()) if backup else (0, b"")
    return struct.pack("<BI", code, keys) + sized(payload)


def _preamble(routing: Routing, cap: float, shards: int) -> bytes:
    description = {
        "keys": [[field.name, field.type] for field in routing.keys],
        "features": [[field.name, field.type] for field in routing.features],
        "snapshot": routing.snapshot,
    }
    shares = np.full(routing.regions, np.nan) if routing.shares is None else routing.shares
    return b"".join(
        [
            sized(json.dumps(description, separators=(",", ":")).encode()),
            struct.pack("<dBHH", cap, len(routing.keys), routing.regions, shards),
            routing.thresholds.astype("<i8").tobytes(),
            shares.astype("<f4").tobytes(),
            sized(routing.model.packed),
        ]
    )


def fixed_bytes(routing: Routing, shards: int) -> int:
    """The file's size without its backups."""
    entries = shards * routing.regions * ENTRY_BYTES
    return HEADER.size + len(_preamble(routing, 0, shards)) + entries + _MAC_BYTES


def write(routing: Routing, cap: float, shards: list[bytes], keyring: Keyring) -> bytes:
    parts = [_preamble(routing, cap, len(shards)), *shards]
    length = HEADER.size + sum(map(len, parts)) + _MAC_BYTES
    check_size(length)
    parts.insert(0, HEADER.pack(MAGIC, VERSION, length, keyring.salt, keyring.check))
    mac = keyring.mac()
    for part in parts:
        mac.update(part)
    return b"".join([*parts, mac.digest()])


def read_salt(start: bytes, length: int) -> bytes:
    """Check what can be checked from a file's first bytes and its length, with no secret."""
    if not start or not MAGIC.startswith(start[: len(MAGIC)]):
        raise FormatError("This is not an lbf-spark filter: pass a file that `save` wrote.")
    if length < HEADER.size + _MAC_BYTES:
        raise FormatError(f"The filter is cut short at {length} bytes: copy or build it again.")
    _, version, declared, salt, _ = HEADER.unpack_from(start)
    if version != VERSION:
        raise FormatError(
            f"The filter has format version {version} and this release reads version {VERSION}: "
            "upgrade lbf-spark, or build the filter again."
        )
    if declared != length or length > MAX_FILE_BYTES:
        raise FormatError(
            f"The filter has {length:,} bytes where its header says {declared:,} (the limit is "
            f"{MAX_FILE_BYTES:,}), so it is truncated or altered: copy or build it again."
        )
    return bytes(salt)


def read(data: bytes, keyring: Keyring) -> tuple[Routing, float, list[list[Entry]]]:
    """Routing, cap, and entries by shard and region. Nothing is parsed until the MAC holds."""
    read_salt(data, len(data))
    if HEADER.unpack_from(data)[4] != keyring.check:
        raise SecretError(
            "Wrong secret (or an altered header): set the secret that built this filter, the "
            "same on the driver and on every executor."
        )
    signed = memoryview(data)[:-_MAC_BYTES]
    try:
        keyring.mac().update(signed).verify(data[-_MAC_BYTES:])
    except ValueError:
        raise FormatError(
            "The filter was altered or damaged after it was built: copy or build it again."
        ) from None

    reader = Reader(signed[HEADER.size :])
    keys, features, snapshot = _read_description(reader.sized())
    cap, key_count, regions, shards = reader.unpack("dBHH")
    require(key_count == len(keys) and 0 < cap < 1, "its key count or cap")
    require(1 <= regions <= MAX_REGIONS and shards, "its region or shard count")
    thresholds = reader.array("<i8", regions - 1).copy()
    require((thresholds[1:] > thresholds[:-1]).all(), "its thresholds are out of order")
    shares = reader.array("<f4", regions)
    known_shares = shares.astype(np.float64) if np.isfinite(shares).all() else None
    model = Model.unpack(reader.sized(), keys + features)
    entries = [[_read_entry(reader) for _ in range(regions)] for _ in range(shards)]
    require(not reader.remaining, "bytes follow its last backup")
    return Routing(keys, features, model, thresholds, known_shares, snapshot), cap, entries


def _read_description(text: memoryview) -> tuple[tuple[Field, ...], tuple[Field, ...], Any]:
    try:
        description = json.loads(bytes(text))
        keys, features = (
            tuple(Field(str(name), str(kind)) for name, kind in description[part])
            for part in ("keys", "features")
        )
        snapshot = description["snapshot"]
    except (ValueError, KeyError, TypeError, RecursionError):
        keys, features, snapshot = (), (), None
    require(keys and len(keys + features) <= MAX_COLUMNS, "its description")
    require(all(KEY_TYPE.fullmatch(field.type) for field in keys + features), "a column's type")
    return keys, features, snapshot


def _read_entry(reader: Reader) -> Entry:
    code, keys = reader.unpack("BI")
    payload = reader.sized()
    require(code == 0 or code in _BACKUPS, f"backup kind {code} is unknown to this release")
    backup = _BACKUPS[code].read(Reader(payload)) if code else None
    return Entry(backup, keys, len(payload))
