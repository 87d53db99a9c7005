"""One filter's keys, derived from the secret and the build's salt with HKDF-SHA256."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from Crypto.Cipher import AES
from Crypto.Hash import HMAC, SHA256
from Crypto.Protocol.KDF import HKDF
from Crypto.Random import get_random_bytes

from lbf_spark.filter.prf import Cmac
from lbf_spark.secret import Secret, Sensitive

SALT_BYTES = 16
MAX_REGIONS = 64
MAC_BYTES = 32
_NONCE_BYTES = 16
SEAL_BYTES = _NONCE_BYTES + MAC_BYTES


def hkdf(material: bytes, salt: bytes, info: bytes, length: int) -> bytes:
    return HKDF(material, length, salt, SHA256, context=info)


def counter_mode(key: bytes, first_block: bytes) -> Any:
    return AES.new(key, AES.MODE_CTR, nonce=b"", initial_value=first_block)


class Keyring(Sensitive):
    """`root` opens this filter and no other, so it is all that an executor needs."""

    def __init__(self, root: bytes, salt: bytes) -> None:
        self.root = root
        self.salt = salt
        self.check = hkdf(root, salt, b"lbf-spark check", 8)
        self.mac_key = hkdf(root, salt, b"lbf-spark mac", 32)
        self.cipher_key = hkdf(root, salt, b"lbf-spark cipher", 32)
        self._prfs: dict[int, Cmac] = {}

    @classmethod
    def derive(cls, secret: Secret, salt: bytes | None = None) -> Keyring:
        salt = salt or get_random_bytes(SALT_BYTES)
        return cls(hkdf(secret.value, salt, b"lbf-spark root", 32), salt)

    def region_key(self, region: int) -> bytes:
        return hkdf(self.root, self.salt, b"lbf-spark region" + bytes([region]), 16)

    def prf(self, region: int) -> Cmac:
        if region not in self._prfs:
            self._prfs[region] = Cmac(self.region_key(region))
        return self._prfs[region]

    def mac(self) -> HMAC.HMAC:
        return HMAC.new(self.mac_key, digestmod=SHA256)

    def seal(self, before: bytes, parts: Iterable[bytes]) -> bytes:
        """Encrypt-then-MAC: `before`, a fresh nonce, the parts in AES-CTR, and their MAC."""
        nonce = get_random_bytes(_NONCE_BYTES)
        cipher, mac = counter_mode(self.cipher_key, nonce), self.mac()
        pieces = [before, nonce, *map(cipher.encrypt, parts)]
        for piece in pieces:
            mac.update(piece)
        return b"".join([*pieces, mac.digest()])

    def decrypt(self, sealed: bytes | memoryview) -> bytes:
        """What `seal` put after `before`, once its MAC is verified."""
        cipher = counter_mode(self.cipher_key, bytes(sealed[:_NONCE_BYTES]))
        return bytes(cipher.decrypt(sealed[_NONCE_BYTES:-MAC_BYTES]))
