"""The backup filters. A new one is a file here, an entry in KINDS, and its Java twin."""

from lbf_spark.filter.backups.base import Backup
from lbf_spark.filter.backups.bloom import Bloom
from lbf_spark.filter.backups.cuckoo import Cuckoo
from lbf_spark.filter.backups.fuse import Fuse, ThreeWiseFuse

__all__ = ["BY_CODE", "KINDS", "Backup", "Bloom", "Cuckoo", "Fuse", "candidates", "smallest"]

KINDS: tuple[type[Backup], ...] = (Bloom, Fuse, Cuckoo)
BY_CODE: dict[int, type[Backup]] = {kind.code: kind for kind in KINDS}
BY_CODE[ThreeWiseFuse.code] = ThreeWiseFuse


def candidates(option: str) -> list[type[Backup]]:
    """The kinds that a value of the `backup` option allows."""
    return [Fuse, Bloom] if option == "auto" else [k for k in KINDS if k.name == option]


def smallest(option: str, keys: int, rate: float) -> type[Backup]:
    return min(candidates(option), key=lambda kind: kind.size(keys, rate))
