"""One filter's keys, derived from the secret and the build's salt with HKDF-SHA256."""

from __future__ import annotations

from Crypto.Hash import HMAC, SHA256
from Crypto.Protocol.KDF import HKDF
from Crypto.Random import get_random_bytes

from lbf_spark.filter.prf import Cmac
from lbf_spark.secret import Secret, Sensitive

SALT_BYTES = 16
MAX_REGIONS = 64


def hkdf(material: bytes, salt: bytes, info: bytes, length: int) -> bytes:
    return HKDF(material, length, salt, SHA256, context=info)


class Keyring(Sensitive):
    """`root` opens this filter and no other, so it is all that an executor needs."""

    def __init__(self, root: bytes, salt: bytes) -> None:
        self.root = root
        self.salt = salt
        self.check = hkdf(root, salt, b"lbf-spark check", 8)
        self.mac_key = hkdf(root, salt, b"lbf-spark mac", 32)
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
