"""The keys of the filters in data/. Those files stand for released formats: never rewrite one."""

SAVED = ["v1-steps-fuse", "v1-ngrams-bloom", "v1-forest-cuckoo"]


def members(name, member=True):
    numbers = range(0, 6000, 2) if member else range(1, 600_000, 202)
    if "ngrams" in name:
        return [f"{'order' if member or n % 50 == 1 else 'visit'}-{n}" for n in numbers]
    return [(n % 5, n) for n in numbers] if "forest" in name else list(numbers)
