"""The card that `lbf.index` gives."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from lbf_spark.display.card import Card, Shown, size_text
from lbf_spark.indexes.manifest import Opened


@dataclass(frozen=True, repr=False)
class IndexCard(Shown):
    """An index, as `index` has left it."""

    path: str
    table: str
    columns: tuple[str, ...]
    files: int  # That the index speaks for
    table_files: int
    files_read: int  # By this call
    keys: int  # A repeated key counts each time.
    nbytes: int
    regions: int
    fpr: float  # To expect on keys like the probe's, or the newest files'
    worst_case_fpr: float
    seconds: float

    @classmethod
    def of(
        cls, path: str, opened: Opened, table_files: int, files_read: int, seconds: float
    ) -> IndexCard:
        index = opened.manifest
        return cls(
            path,
            index.table,
            tuple(column.name for column in index.columns),
            len(index.files),
            table_files,
            files_read,
            index.keys,
            opened.nbytes,
            len(index.regions),
            index.expected_fpr,
            index.worst_case_fpr,
            seconds,
        )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def _card(self) -> Card:
        bits = f", {8 * self.nbytes / self.keys:.1f} bits a key" if self.keys else ""
        read = f"read {self.files_read:,} now, in {self.seconds:.1f} s"
        facts = [
            ("table", f"{self.table} ({', '.join(self.columns)})"),
            ("files", f"{self.files:,} of {self.table_files:,}; {read}"),
            ("keys", f"{self.keys:,}"),
            ("size", size_text(self.nbytes) + bits),
            ("model", f"{self.regions:,} region(s)" if self.regions else "none"),
            ("rates", f"{self.fpr:.2g} on new keys, {self.worst_case_fpr:.2g} on crafted"),
            ("folder", self.path),
        ]
        return Card("lbf-spark index", facts)
