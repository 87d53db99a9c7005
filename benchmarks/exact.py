"""Bits per key of the saved file on ids, with default options. Every key must pass."""

from collections.abc import Iterator

import numpy as np
from common import print_table

import lbf_spark as lbf

MILLION = 1_000_000
random = np.random.default_rng(0)


def filling(share: float, count: int = MILLION) -> tuple[np.ndarray, np.ndarray]:
    """Ids that fill a share of their range, and the others in it."""
    shuffled = random.permutation(round(count / share))
    return shuffled[:count], shuffled[count : 3 * count]


def scattered(count: int) -> np.ndarray:
    return random.integers(-(2**63), 2**63 - 2**20, count)


def cases() -> Iterator[tuple[str, lbf.Filter, np.ndarray, np.ndarray]]:
    for share in (0.999, 0.5, 0.25, 0.1, 0.03):
        keys, others = filling(share)
        yield f"1M ids filling {share:.1%}", lbf.from_keys(keys), keys, others
    islands = [[part + start for part in filling(0.5, MILLION // 50)] for start in scattered(50)]
    keys, others = map(np.concatenate, zip(*islands, strict=True))
    yield "50 half-full islands", lbf.from_keys(keys), keys, others
    keys, others = scattered(2 * MILLION), scattered(4 * MILLION)
    for fpr in (0.01, 0.001):
        yield f"2M random ids at {fpr}", lbf.from_keys(keys, fpr=fpr), keys, others
    grown = lbf.from_keys(keys[:MILLION], growth=0.5)
    for added in np.split(keys[MILLION:1_300_000], 30):
        grown = grown.add(added)
    yield "1M random ids, growth=0.5, 30 additions of 10,000", grown, keys[:1_300_000], others


def main() -> None:
    rows = []
    for name, built, keys, others in cases():
        if not built.contains(keys).all():
            raise SystemExit(f"A false negative on {name}")
        rate = built.contains(others).mean()
        rows.append([name, f"{8 * built.nbytes / len(keys):.2f}", f"{rate:.5f}"])
    print_table(["keys", "bits per key", "measured rate"], rows)


if __name__ == "__main__":
    main()
