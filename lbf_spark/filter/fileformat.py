"""What a filter file holds inside its envelope. docs/format.md describes it byte by byte."""

from __future__ import annotations

import json
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lbf_spark.filter import envelope
from lbf_spark.filter.backups import BY_CODE, Backup
from lbf_spark.filter.exact.stretches import ExactSet
from lbf_spark.filter.keyring import MAX_REGIONS, Keyring
from lbf_spark.filter.keys.encoding import KEY_TYPE, MAX_COLUMNS, Field
from lbf_spark.filter.learning.models import Model
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.reader import Reader, require, sized
from lbf_spark.filter.reserve import Reserve

ENTRY_BYTES = 9


class Entry(NamedTuple):
    """One region's backup in one shard. With no keys there is none, and nothing passes."""

    backup: Backup | None
    keys: int
    nbytes: int


@dataclass(frozen=True, eq=False)
class Promises:
    cap: float
    fpr: float | None = None  # None for a size budget, and in format 1
    source: dict[str, Any] | None = None  # What it was built from


def entry(backup: Backup | None, keys: int) -> bytes:
    code, payload = (backup.code, backup.to_bytes()) if backup else (0, b"")
    return struct.pack("<BI", code, keys) + sized(payload)


def keys_in(entries: bytes) -> int:
    reader, keys = Reader(entries), 0
    while reader.remaining:
        keys += reader.unpack("BI")[1]
        reader.sized()
    return keys


def _description(routing: Routing, promises: Promises) -> bytes:
    description: dict[str, Any] = {
        "keys": [[field.name, field.type] for field in routing.keys],
        "features": [[field.name, field.type] for field in routing.features],
        "snapshot": routing.snapshot,
        "files": routing.files,
        "fpr": promises.fpr,
        "source": promises.source,
    }
    filled = {name: value for name, value in description.items() if value}
    return json.dumps(filled, separators=(",", ":")).encode()


def _preamble(routing: Routing, promises: Promises, shards: int) -> bytes:
    shares = np.full(routing.regions, np.nan) if routing.shares is None else routing.shares
    return b"".join(
        [
            struct.pack("<dBHH", promises.cap, len(routing.keys), routing.regions, shards),
            routing.thresholds.astype("<i8").tobytes(),
            shares.astype("<f4").tobytes(),
            sized(routing.model.packed),
            routing.exact.to_bytes(),
        ]
    )


def fixed_bytes(routing: Routing, promises: Promises, shards: int) -> int:
    """The file's size without its backups."""
    entries = shards * routing.regions * ENTRY_BYTES
    start = _description(routing, promises) + _preamble(routing, promises, shards)
    return envelope.OVERHEAD + len(start) + entries


def write(
    routing: Routing,
    promises: Promises,
    shards: list[bytes],
    reserves: Sequence[Reserve],
    keyring: Keyring,
) -> bytes:
    body = [_preamble(routing, promises, len(shards)), *shards]
    body += [sized(reserve.to_bytes()) for reserve in reserves]
    return envelope.sealed(_description(routing, promises), body, keyring)


def read(
    data: bytes, keyring: Keyring
) -> tuple[Routing, Promises, list[list[Entry]], tuple[Reserve, ...]]:
    """The entries are by shard, then region."""
    text, body = envelope.opened(data, keyring)
    is_first_format, reader = envelope.version_of(data) == 1, Reader(body)
    keys, features, description = _read_description(text)
    cap, key_count, regions, shards = reader.unpack("dBHH")
    require(key_count == len(keys) and 0 < cap < 1, "its key count or cap")
    require(1 <= regions <= MAX_REGIONS and shards, "its region or shard count")
    thresholds = reader.array("<i8", regions - 1).copy()
    require((thresholds[1:] > thresholds[:-1]).all(), "its thresholds are out of order")
    shares = reader.array("<f4", regions)
    known_shares = shares.astype(np.float64) if np.isfinite(shares).all() else None
    model = Model.unpack(reader.sized(), keys + features)
    exact = ExactSet() if is_first_format else ExactSet.read(reader)
    require(not exact or (len(keys + features) == 1 and not keys[0].is_bytes), "its stretches")
    entries = [[_read_entry(reader) for _ in range(regions)] for _ in range(shards)]
    reserved = []
    while reader.remaining:
        reserved.append(reader.sized())
    snapshot, files, fpr, source = map(description.get, ("snapshot", "files", "fpr", "source"))
    require(isinstance(files, str | None), "its description")
    require(isinstance(fpr, float | None) and isinstance(source, dict | None), "its description")
    return (
        Routing(keys, features, model, thresholds, known_shares, snapshot, exact, files),
        Promises(cap, fpr, source),
        entries,
        tuple(Reserve.read(Reader(each)) for each in reserved if len(each)),
    )


def _read_description(text: memoryview) -> tuple[tuple[Field, ...], tuple[Field, ...], Any]:
    try:
        description = json.loads(bytes(text))
        keys, features = (
            tuple(Field(str(name), str(kind)) for name, kind in description.get(part, ()))
            for part in ("keys", "features")
        )
    except (ValueError, AttributeError, TypeError, RecursionError):
        keys, features, description = (), (), {}
    require(keys and len(keys + features) <= MAX_COLUMNS, "its description")
    require(all(KEY_TYPE.fullmatch(field.type) for field in keys + features), "a column's type")
    return keys, features, description


def _read_entry(reader: Reader) -> Entry:
    code, keys = reader.unpack("BI")
    payload = reader.sized()
    require(code == 0 or code in BY_CODE, f"backup kind {code} is unknown to this release")
    backup = BY_CODE[code].read(Reader(payload)) if code else None
    return Entry(backup, keys, len(payload))
