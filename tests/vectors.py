"""Published test vectors: RFC 4493 section 4, RFC 5869 appendix A.1, and NIST SP 800-38A F.5.5."""

CMAC_KEY = bytes.fromhex("2b7e151628aed2a6abf7158809cf4f3c")
_MESSAGE = bytes.fromhex(
    "6bc1bee22e409f96e93d7e117393172aae2d8a571e03ac9c9eb76fac45af8e51"
    "30c81c46a35ce411e5fbc1191a0a52eff69f2445df4f9b17ad2b417be66c3710"
)
CMAC_VECTORS = {
    _MESSAGE[:0]: "bb1d6929e95937287fa37d129b756746",
    _MESSAGE[:16]: "070a16b46b4d4144f79bdd9dd04a287c",
    _MESSAGE[:40]: "dfa66747de9ae63030ca32611497c827",
    _MESSAGE: "51f0bebf7e3b9d92fc49741779363cfe",
}
CTR_VECTOR = (
    bytes.fromhex("603deb1015ca71be2b73aef0857d77811f352c073b6108d72d9810a30914dff4"),
    bytes(range(0xF0, 0x100)),
    _MESSAGE[:32],
    bytes.fromhex("601ec313775789a5b7a7f504bbf3d228f443e3ca4d62b59aca84e990cacaf5c5"),
)
HKDF_VECTOR = (
    b"\x0b" * 22,
    bytes(range(13)),
    bytes(range(0xF0, 0xFA)),
    bytes.fromhex("3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf"),
)
