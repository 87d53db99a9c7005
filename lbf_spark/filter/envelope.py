"""A filter file's header, and the two sealed parts after it. Envelope.java reads them too."""

from __future__ import annotations

import struct
from collections.abc import Iterable
from typing import Any, BinaryIO

from lbf_spark.errors import CannotFilter, FormatError, SecretError
from lbf_spark.filter.keyring import MAC_BYTES, SEAL_BYTES, Keyring
from lbf_spark.filter.reader import Reader
from lbf_spark.secret import Secret

MAGIC = b"\x89LBF\r\n\x1a\n"
VERSION = 3
MAX_FILE_BYTES = 2_000_000_000  # The Java probe holds a filter in one array.
HEADER = struct.Struct("<8sHQ16s8s")  # magic, version, file length, salt, key check
OVERHEAD = HEADER.size + 4 + 2 * SEAL_BYTES
_FIRST_SEALED_VERSION = 3
_CHUNK = 1 << 22


def check_size(nbytes: float) -> None:
    if nbytes > MAX_FILE_BYTES:
        raise CannotFilter(
            f"The filter takes {nbytes:,.0f} bytes or more and the limit is {MAX_FILE_BYTES:,}: "
            "raise fpr or split the keys."
        )


def version_of(data: bytes) -> int:
    return int(HEADER.unpack_from(data)[1])


def sealed(description: bytes, body: list[bytes], keyring: Keyring) -> bytes:
    """The description is sealed apart, so that a query can choose a file by it alone."""
    length = OVERHEAD + len(description) + sum(map(len, body))
    check_size(length)
    header = HEADER.pack(MAGIC, VERSION, length, keyring.salt, keyring.check)
    header += struct.pack("<I", len(description) + SEAL_BYTES)
    return keyring.seal(keyring.seal(header, [description]), body)


def opened(data: bytes, keyring: Keyring) -> tuple[memoryview, memoryview]:
    """The description and the body. Nothing is decrypted or parsed until the MAC holds."""
    read_salt(data, len(data))
    whole = memoryview(data)
    signed = whole[:-MAC_BYTES]
    chunks = (signed[at : at + _CHUNK] for at in range(0, len(signed), _CHUNK))
    _verify(data, chunks, data[-MAC_BYTES:], keyring)
    reader = Reader(whole[HEADER.size :])
    description, body = reader.sized(), reader.take(reader.remaining)
    if version_of(data) < _FIRST_SEALED_VERSION:
        return description, body[:-MAC_BYTES]
    return memoryview(keyring.decrypt(description)), memoryview(keyring.decrypt(body))


def read_salt(start: bytes, length: int) -> bytes:
    """Check what can be checked from a file's first bytes and its length, with no secret."""
    if not start or not MAGIC.startswith(start[: len(MAGIC)]):
        raise FormatError("This is not an lbf-spark filter: pass a file that `save` wrote.")
    if length < HEADER.size + MAC_BYTES:
        raise FormatError(f"The filter is cut short at {length} bytes: copy or build it again.")
    _, version, declared, salt, _ = HEADER.unpack_from(start)
    if not 1 <= version <= VERSION:
        raise FormatError(
            f"The filter has format version {version} and this release reads up to {VERSION}: "
            "upgrade lbf-spark, or build the filter again."
        )
    if declared != length:
        raise FormatError(
            f"The filter has {length:,} bytes where its header says {declared:,}, so it is "
            "truncated or altered: copy or build it again."
        )
    check_size(length)
    return bytes(salt)


def secret_for(header: bytes, secret: Secret) -> Secret:
    """Which of a secret and its older ones built this file. If none did, the newest."""
    *_, salt, check = HEADER.unpack_from(header)
    opening = (
        each for each in (secret, *secret.older) if Keyring.derive(each, salt).check == check
    )
    return next(opening, secret)


def keyring_for(header: bytes, secret: Secret) -> Keyring:
    return Keyring.derive(secret_for(header, secret), HEADER.unpack_from(header)[3])


def _verify(header: bytes, signed: Iterable[Any], tag: bytes, keyring: Keyring) -> None:
    if HEADER.unpack_from(header)[4] != keyring.check:
        raise SecretError(
            "Wrong secret (or an altered header): set the secret that built this filter, the "
            "same on the driver and on every executor. To rotate a secret, give the new one and "
            "then the old: --secret env:NEW --secret env:OLD, or secret=['env:NEW', 'env:OLD']."
        )
    mac = keyring.mac()
    for chunk in signed:
        mac.update(chunk)
    try:
        mac.verify(tag)
    except ValueError:
        raise FormatError(
            "The filter was altered or damaged after it was built: copy or build it again."
        ) from None


def verify_file(file: BinaryIO, length: int, keyring: Keyring) -> None:
    """Refuse a damaged file without holding it in memory."""
    signed = length - MAC_BYTES
    file.seek(signed)
    tag = file.read(MAC_BYTES)
    file.seek(0)
    header = file.read(HEADER.size)
    file.seek(0)
    chunks = (file.read(min(_CHUNK, signed - at)) for at in range(0, signed, _CHUNK))
    _verify(header, chunks, tag, keyring)
