"""The keys of the filters in data/. Those files stand for released formats: never rewrite one."""

from lbf_spark.filter import envelope

SAVED = ["v1-steps-fuse", "v1-ngrams-bloom", "v1-forest-cuckoo", "v2-ngrams-fuse", "v2-exact-grown"]
SAVED += ["v3-exact-grown"]


def members(name, member=True):
    if "exact" in name:  # A run, a list of gaps, a bitmap, a list, scattered keys, then added ones
        keys = [*range(1000), *(n for n in range(10**6, 10**6 + 3000) if n % 100 != 50)]
        keys += [*range(10**9, 10**9 + 2000, 2), *range(10**12, 10**12 + 20_000, 20)]
        keys += [n**5 for n in range(1000, 1300)] + list(range(-100, 0))
        return keys if member else sorted({key + 1 for key in keys} - {*keys})
    numbers = range(0, 6000, 2) if member else range(1, 600_000, 202)
    if "ngrams" in name:
        return [f"{'order' if member or n % 50 == 1 else 'visit'}-{n}" for n in numbers]
    return [(n % 5, n) for n in numbers] if "forest" in name else list(numbers)


def save_as_format_2_did(built, path):
    """In clear, and with digests of its files that no later release can reproduce."""
    structure = built._structure
    older = structure.with_source(structure.promises.source | {"proof": 2, "files": ["x"]})
    description, body = map(bytes, envelope.opened(older.data, older.keyring))
    contents = len(description).to_bytes(4, "little") + description + body + bytes(4)
    keyring, length = older.keyring, envelope.HEADER.size + len(contents) + 32
    signed = envelope.HEADER.pack(envelope.MAGIC, 2, length, keyring.salt, keyring.check) + contents
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(signed + keyring.mac().update(signed).digest())
