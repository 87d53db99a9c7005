"""What `lbf-spark report` gives."""

from __future__ import annotations

from dataclasses import asdict, astuple, dataclass, field
from typing import Any

from lbf_spark.display.card import printable, size_text

_SHOWN = 10  # Joins for each reason, and pieces of advice. The JSON has the rest.


@dataclass
class Saved:
    queries: int = 0
    queries_narrowed: int = 0  # Those that skipped data or dropped rows
    files_skipped: int = 0
    bytes_skipped: int = 0
    rows_dropped: int = 0
    shuffle_bytes_avoided: int = 0
    seconds_waited: float = 0

    def __add__(self, other: Saved) -> Saved:
        return Saved(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def to_dict(self) -> dict[str, Any]:
        counted = asdict(self) | {"seconds_waited": round(self.seconds_waited, 3)}
        estimated = {"shuffle_bytes_avoided": counted.pop("shuffle_bytes_avoided")}
        return {"counted": counted, "estimated": estimated}

    def figures(self) -> list[tuple[str, str, str]]:
        """Each one's name and value, and how it is known."""
        return [
            ("queries narrowed", f"{self.queries_narrowed:,} of {self.queries:,}", "counted"),
            ("files skipped", f"{self.files_skipped:,}", "counted"),
            ("size skipped", size_text(self.bytes_skipped), "counted"),
            ("rows dropped", f"{self.rows_dropped:,}", "counted"),
            ("shuffle avoided", size_text(self.shuffle_bytes_avoided), "estimated"),
            ("time waiting", f"{self.seconds_waited:,.1f} s", "counted"),
        ]


@dataclass
class Application:
    id: str
    log: str
    name: str = ""
    is_finished: bool = False
    saved: Saved = field(default_factory=Saved)
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {k: v for k, v in asdict(self).items() if k != "saved"} | self.saved.to_dict()

    @property
    def title(self) -> str:
        remarks = [self.id] * bool(self.name) + ["unfinished"] * (not self.is_finished)
        return (self.name or self.id) + (f" ({', '.join(remarks)})" if remarks else "")


@dataclass
class JoinLeftAlone:
    join: str
    cause: str
    rows: int = 0  # That entered it, from both sides and in all its runs
    runs: int = 0


@dataclass
class ReasonLeftAlone:
    code: str
    cure: str
    rows: int = 0
    runs: int = 0
    joins: list[JoinLeftAlone] = field(default_factory=list)

    @property
    def title(self) -> str:
        return f"{self.code}: {self.rows:,} rows in {_counted(self.runs, 'run')}"

    def shown(self) -> list[tuple[str, str]]:
        return [
            (f"{each.rows:,} rows", f"{each.join}. {each.cause}") for each in self.joins[:_SHOWN]
        ]


@dataclass(frozen=True)
class Advice:
    table: str
    column: str
    scans: int
    files_read: int
    rows_read: int
    rows_kept: int
    index_command: str

    @property
    def title(self) -> str:
        return f"Index {self.table} by {self.column}"

    @property
    def evidence(self) -> str:
        return (
            f"{_counted(self.scans, 'scan')} read {self.rows_read:,} rows in "
            f"{_counted(self.files_read, 'file')}, and kept {self.rows_kept:,}."
        )


@dataclass(frozen=True, repr=False)
class Savings:
    applications: list[Application]
    left_alone: list[ReasonLeftAlone]
    advice: list[Advice]
    other_files: list[str]  # That are no event logs

    @property
    def total(self) -> Saved:
        return sum((each.saved for each in self.applications), Saved())

    def to_dict(self) -> dict[str, Any]:
        return {
            "total": self.total.to_dict(),
            "applications": [each.to_dict() for each in self.applications],
            "left_alone": list(map(asdict, self.left_alone)),
            "advice": list(map(asdict, self.advice)),
            "other_files": self.other_files,
        }

    @property
    def title(self) -> str:
        return f"lbf-spark report on {_counted(len(self.applications), 'application')}"

    @property
    def shown_advice(self) -> list[Advice]:
        return self.advice[:_SHOWN]

    def table(self) -> list[list[str]]:
        """Under a header, one row for each application."""
        figures = self.total.figures()
        header = [
            "application",
            *(n if how == "counted" else f"{n} ({how})" for n, _, how in figures),
        ]
        rows = [[a.title, *(text for _, text, _ in a.saved.figures())] for a in self.applications]
        return [header, *rows]

    def warnings(self) -> list[str]:
        warnings = [f"{each.title}: {text}" for each in self.applications for text in each.warnings]
        if not (self.total.queries_narrowed or self.left_alone or self.advice):
            warnings.append("No query shows the plugin at work: check that it is switched on.")
        if self.other_files:
            count = _counted(len(self.other_files), "file")
            warnings.append(f"No events were found in {count}, such as {self.other_files[0]}.")
        return warnings

    def __repr__(self) -> str:
        lines = [self.title, *_aligned([list(each) for each in self.total.figures()], "<><")]
        lines += ["", *_aligned(self.table(), "<>>>>>>")]
        if self.left_alone:
            lines += ["", "Joins left alone, by the rows that entered them"]
        for reason in self.left_alone:
            lines.append(f"  {reason.title}")
            lines += [f"  {line}" for line in _aligned(list(map(list, reason.shown())), "><")]
            lines += [f"    Cure: {reason.cure}"] * bool(reason.cure)
        lines += ["", "Advice"] * bool(self.advice)
        for advice in self.shown_advice:
            lines += [f"  {advice.title}", f"    {advice.evidence}"]
            lines += ["    Run:", f"      {advice.index_command}"]
        lines += ["", "Warnings"] * bool(self.warnings()) + [f"  {w}" for w in self.warnings()]
        return "\n".join(map(printable, lines))


def _aligned(rows: list[list[str]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    return ["  " + "  ".join(map(format, row, formats)).rstrip() for row in rows]


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
