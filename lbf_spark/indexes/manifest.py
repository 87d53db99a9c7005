"""An index's table of contents. Manifest.scala reads what this writes."""

from __future__ import annotations

import json
import struct
from collections.abc import Collection, Iterator
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any

from lbf_spark.errors import FormatError, SecretError
from lbf_spark.filter.keyring import MAC_BYTES, Keyring
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.indexes.settings import Settings
from lbf_spark.indexes.shards import Place, Shard
from lbf_spark.secret import Secret

_MAGIC = b"LBFINDEX"
VERSION = 2
_HEADER = struct.Struct("<8sI16s8s")


@dataclass(frozen=True)
class Column:
    """`reading` is the plugin's digest of all that decides which values a file gives for it."""

    name: str
    type: str
    reading: str


@dataclass(frozen=True)
class FileFacts:
    keys: int  # Its rows that have no NULL in their key
    has_nulls: bool
    block_rows: int = 0  # In each of its blocks; 0 if it is not cut into any


@dataclass(frozen=True)
class KeyList:
    """Fingerprints, each with a position in `files`. A file that has left the index is None."""

    files: tuple[str | None, ...]
    shards: tuple[Shard | None, ...]  # A power of two of them. An empty one is None.
    block_bits: int = 0

    def placed(self) -> Iterator[tuple[Shard, Place]]:
        shard_bits = len(self.shards).bit_length() - 1
        for number, shard in enumerate(self.shards):
            if shard:
                yield shard, Place(number, shard_bits, len(self.files), self.block_bits)

    @property
    def entries(self) -> int:
        return sum(shard.entries for shard in self.shards if shard)

    @property
    def bits(self) -> int:
        return min(shard.bits for shard in self.shards if shard)

    @property
    def rate(self) -> float:
        """At most this share of fresh keys have a fingerprint in it."""
        return sum(shard.entries / 2.0**shard.bits for shard in self.shards if shard)


@dataclass(frozen=True)
class Region:
    """The keys of some files from `low` to below `high`. It gets `share` of tomorrow's keys."""

    low: bytes
    high: bytes
    share: float
    keys: KeyList


@dataclass(frozen=True)
class Manifest:
    table: str
    address: tuple[str, ...]  # "table" and a name, or a format and its paths
    columns: tuple[Column, ...]
    settings: Settings
    files: dict[str, FileFacts] = field(default_factory=dict)  # By each file's id
    regions: tuple[Region, ...] = ()  # Rising, and with no overlap
    strays: tuple[KeyList, ...] = ()  # Every key that is in no region's list
    frontier: bytes | None = None  # While there is no region: where the newest keys lay
    reader_options: dict[str, str] = field(default_factory=dict)  # For the `address`

    @property
    def fields(self) -> tuple[Field, ...]:
        return tuple(Field(column.name, column.type) for column in self.columns)

    @property
    def lists(self) -> list[KeyList]:
        return [*(region.keys for region in self.regions), *self.strays]

    @property
    def shards(self) -> list[Shard]:
        return [shard for keys in self.lists for shard, _ in keys.placed()]

    @property
    def keys(self) -> int:
        return sum(file.keys for file in self.files.values())

    @property
    def stray_rate(self) -> float:
        return sum(keys.rate for keys in self.strays)

    @property
    def expected_fpr(self) -> float:
        return self.stray_rate + sum(region.share * region.keys.rate for region in self.regions)

    @property
    def worst_case_fpr(self) -> float:
        return self.stray_rate + max((region.keys.rate for region in self.regions), default=0)

    def keeping(self, ids: Collection[str]) -> Manifest:
        """Without any other file, and without the lists that only such files were in."""
        files = {name: facts for name, facts in self.files.items() if name in ids}

        def narrowed(keys: KeyList) -> KeyList:
            return replace(keys, files=tuple(id if id in files else None for id in keys.files))

        regions = (replace(region, keys=narrowed(region.keys)) for region in self.regions)
        return replace(
            self,
            files=files,
            regions=tuple(region for region in regions if any(region.keys.files)),
            strays=tuple(keys for keys in map(narrowed, self.strays) if any(keys.files)),
        )

    def to_bytes(self, keyring: Keyring) -> bytes:
        numbers: dict[str | None, int] = {name: at for at, name in enumerate(self.files)}

        def listed(keys: KeyList) -> dict[str, Any]:
            files = [-1 if name is None else numbers[name] for name in keys.files]
            shards = [shard and vars(shard) for shard in keys.shards]
            return {"files": files, "shards": shards, "block_bits": keys.block_bits}

        contents = {
            "table": self.table,
            "address": self.address,
            "reader_options": self.reader_options,
            "columns": [asdict(column) for column in self.columns],
            "settings": asdict(self.settings),
            "files": [[name, *astuple(file)] for name, file in self.files.items()],
            "regions": [
                {"low": each.low.hex(), "high": each.high.hex(), "share": each.share}
                | listed(each.keys)
                for each in self.regions
            ],
            "strays": [listed(keys) for keys in self.strays],
            "frontier": None if self.frontier is None else self.frontier.hex(),
        }
        header = _HEADER.pack(_MAGIC, VERSION, keyring.salt, keyring.check)
        return keyring.seal(header, [json.dumps(contents, separators=(",", ":")).encode()])


@dataclass(frozen=True)
class Opened:
    manifest: Manifest
    keyring: Keyring
    is_of_newest_secret: bool
    manifest_bytes: int
    version: int = VERSION

    @property
    def nbytes(self) -> int:
        return self.manifest_bytes + sum(shard.bytes for shard in self.manifest.shards)


class Damaged(FormatError):
    """Unlike an index of a newer format or of another secret, this one may be replaced."""


def verified(data: bytes, secret: Secret) -> Opened:
    """Nothing is parsed before the MAC holds."""
    damaged = Damaged(
        "The index's manifest is damaged, and its options are lost: index the table with fpr, "
        "worst_case_fpr and model all given, or delete the index."
    )
    if not data.startswith(_MAGIC) or len(data) < _HEADER.size + MAC_BYTES:
        raise damaged
    _, version, salt, check = _HEADER.unpack_from(data)
    if version > VERSION:
        raise FormatError(
            f"The index has format version {version} and this release reads up to {VERSION}: "
            "upgrade lbf-spark, or delete the index."
        )
    keyrings = [Keyring.derive(each, salt) for each in (secret, *secret.older)]
    keyring = next((each for each in keyrings if each.check == check), None)
    if keyring is None:
        raise SecretError(
            "Another secret built this index: set that one, or delete the index. To rotate a "
            "secret, give the new one and then the old: --secret env:NEW --secret env:OLD, or "
            "secret=['env:NEW', 'env:OLD']."
        )
    try:
        keyring.mac().update(data[:-MAC_BYTES]).verify(data[-MAC_BYTES:])
    except ValueError:
        raise damaged from None
    rest = data[_HEADER.size :]
    text = rest[:-MAC_BYTES] if version == 1 else keyring.decrypt(rest)
    return Opened(_parsed(json.loads(text)), keyring, keyring is keyrings[0], len(data), version)


def _parsed(contents: dict[str, Any]) -> Manifest:
    names = [name for name, *_ in contents["files"]]

    def key_list(listed: dict[str, Any]) -> KeyList:
        return KeyList(
            tuple(None if number < 0 else names[number] for number in listed["files"]),
            tuple(shard and Shard(**shard) for shard in listed["shards"]),
            listed.get("block_bits", 0),
        )

    return Manifest(
        contents["table"],
        tuple(contents["address"]),
        tuple(Column(**column) for column in contents["columns"]),
        Settings(**contents["settings"]),
        {name: FileFacts(*facts) for name, *facts in contents["files"]},
        tuple(
            Region(
                bytes.fromhex(each["low"]),
                bytes.fromhex(each["high"]),
                each["share"],
                key_list(each),
            )
            for each in contents["regions"]
        ),
        tuple(map(key_list, contents["strays"])),
        None if contents["frontier"] is None else bytes.fromhex(contents["frontier"]),
        contents.get("reader_options", {}),
    )
