import numpy as np
import pyarrow as pa
from Crypto.Cipher import AES
from Crypto.Hash import CMAC
from vectors import CMAC_KEY, CMAC_VECTORS, CTR_VECTOR, HKDF_VECTOR

from lbf_spark.filter.keyring import Keyring, counter_mode, hkdf
from lbf_spark.filter.keys.encoding import canonical, encode
from lbf_spark.filter.prf import Cmac, Digests
from lbf_spark.secret import Secret


def tags(key, column):
    return [row.tobytes() for row in np.column_stack(Cmac(key)(column))]


def test_cmac_gives_the_tags_of_rfc_4493():
    messages = pa.array(list(CMAC_VECTORS), pa.large_binary())
    assert [tag.hex() for tag in tags(CMAC_KEY, messages)] == list(CMAC_VECTORS.values())


def test_cmac_agrees_with_pycryptodome_on_every_length_and_on_integers():
    random = np.random.default_rng(1)
    key = random.bytes(16)
    messages = [random.bytes(length) for length in random.permutation([*range(100), 5000])]
    numbers = np.append(random.integers(-(2**63), 2**63 - 1, 50), [0, -1])
    expected = [
        CMAC.new(key, message, AES).digest()
        for message in messages + [n.tobytes() for n in numbers]
    ]
    sliced = pa.array([b"skipped", *messages], pa.large_binary()).slice(1)
    assert tags(key, sliced) + tags(key, pa.array(numbers)) == expected


def test_hkdf_gives_the_output_of_rfc_5869():
    material, salt, info, output = HKDF_VECTOR
    assert hkdf(material, salt, info, 32) == output


def test_the_cipher_gives_the_output_of_nist():
    key, first_block, plain, encrypted = CTR_VECTOR
    assert counter_mode(key, first_block).encrypt(plain) == encrypted


def test_every_build_and_region_has_its_own_key():
    secret = Secret(b"s" * 32, "test")
    rings = [Keyring.derive(secret) for _ in range(2)]
    assert len({ring.region_key(region) for ring in rings for region in range(64)}) == 128


def test_keys_of_several_columns_never_share_an_encoding():
    parts = [b"", b"\0", b"a", b"a\0", b"\1\0\0\0a", b"ab"]
    keys = [(a, n, b) for a in parts for n in (0, 1, 97) for b in parts]
    table = canonical([pa.array(column) for column in zip(*keys, strict=True)])
    assert len(set(encode(table, 3).to_pylist())) == len(keys)


def test_digests_that_share_only_one_half_stay_distinct():
    low, high = np.array([[5, 5, 5, 1, 5], [1, 2, 1, 1, 2]], np.uint64)
    assert np.column_stack(Digests(low, high).distinct()).tolist() == [[1, 1], [5, 1], [5, 2]]
