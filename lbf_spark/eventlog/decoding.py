"""The lines of a log file, a block at a time, in each of Spark's codecs and in gzip.

Spark frames LZ4, Snappy and LZF as their Java libraries do, which no Python library streams.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Callable, Iterator
from typing import IO, Any

import pyarrow as pa

_BUFFER = 1 << 20
_LARGEST_BLOCK = 1 << 26  # A damaged header must not ask for all the memory there is.
_SMALL_READ = 4096  # pyarrow gives nothing of a read that meets a cut.
_LZ4_HEADER = struct.Struct("<8sBIII")  # Magic, method, stored size, size, checksum
_LZ4_STORED_AS_IS = 0x10
_SNAPPY_HEADER_BYTES = 16
_FIRST_BYTES = b'{"Event":'


class NotALog(Exception):
    """The file doesn't begin with an event."""


def lines(system: Any, path: str) -> Iterator[bytes]:
    """Those that are whole. Raises EOFError, OSError or ValueError where the rest can't be read."""
    with io.BufferedReader(system.open_input_stream(path, None), _BUFFER) as file:
        start = file.peek(16)
        decoders = (decode for magic, decode in _DECODERS.items() if start.startswith(magic))
        pieces: list[bytes] = []
        for number, block in enumerate(filter(None, next(decoders, _plain)(file))):
            if number == 0 and not block.startswith(_FIRST_BYTES):
                raise NotALog
            *ended, rest = block.split(b"\n")
            if ended:
                yield b"".join([*pieces, ended[0]])
                yield from ended[1:]
                pieces = []
            pieces.append(rest)
        if any(pieces):
            raise EOFError


def _plain(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(_BUFFER), b"")


def _by_pyarrow(codec: str) -> Callable[[IO[bytes]], Iterator[bytes]]:
    def decode(file: IO[bytes]) -> Iterator[bytes]:
        with pa.CompressedInputStream(file, codec) as stream:
            yield from iter(lambda: stream.read(_SMALL_READ), b"")

    return decode


def _lz4(file: IO[bytes]) -> Iterator[bytes]:
    while header := _header(file, _LZ4_HEADER.size):
        magic, method, stored, size, _ = _LZ4_HEADER.unpack(header)
        if magic != b"LZ4Block":
            raise ValueError("not an LZ4 block")
        block = _exactly(file, stored)
        yield block if method & _LZ4_STORED_AS_IS else _decompressed(block, size, "lz4_raw")


def _snappy(file: IO[bytes]) -> Iterator[bytes]:
    _exactly(file, _SNAPPY_HEADER_BYTES)
    while header := _header(file, 4):
        block, size = _exactly(file, int.from_bytes(header, "big")), 0
        for at, byte in enumerate(block[:5]):  # It begins with its size, seven bits a byte.
            size |= (byte & 0x7F) << 7 * at
            if byte < 0x80:
                break
        yield _decompressed(block, size, "snappy")


def _lzf(file: IO[bytes]) -> Iterator[bytes]:
    try:
        import lzf
    except ImportError:
        raise ValueError("LZF needs a library: pip install 'lbf-spark[lzf]'") from None
    while header := _header(file, 5):
        magic, is_compressed, stored = struct.unpack(">2sBH", header)
        if magic != b"ZV":
            raise ValueError("not an LZF block")
        size = int.from_bytes(_exactly(file, 2), "big") if is_compressed else 0
        block = _exactly(file, stored)
        yield lzf.decompress(block, size) or b"" if is_compressed else block


def _header(file: IO[bytes], size: int) -> bytes:
    """Empty at the file's end."""
    first = file.read(1)
    return first and first + _exactly(file, size - 1)


def _exactly(file: IO[bytes], size: int) -> bytes:
    data = file.read(_checked(size))
    if len(data) < size:
        raise EOFError
    return data


def _decompressed(block: bytes, size: int, codec: str) -> bytes:
    data: bytes = pa.decompress(block, _checked(size), codec, asbytes=True)
    return data


def _checked(size: int) -> int:
    if size > _LARGEST_BLOCK:
        raise ValueError("a block is too large")
    return size


_DECODERS: dict[bytes, Callable[[IO[bytes]], Iterator[bytes]]] = {
    b"\x28\xb5\x2f\xfd": _by_pyarrow("zstd"),
    b"\x1f\x8b": _by_pyarrow("gzip"),
    b"LZ4Block": _lz4,
    b"\x82SNAPPY\x00": _snappy,
    b"ZV": _lzf,
}
