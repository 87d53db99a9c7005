"""Labelled facts and an optional table, as terminal text or as an HTML card."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import chain, repeat

_BOX = (
    "display:inline-block;border:1px solid #8886;border-radius:6px;padding:8px 12px;"
    "font:13px/1.5 sans-serif;max-width:min(100%,74em);overflow-x:auto;box-sizing:border-box"
)
_CELL = "padding:1px 12px 1px 0;border:0;background:none;vertical-align:top;text-align:"


@dataclass(frozen=True)
class Card:
    title: str
    facts: list[tuple[str, str]]
    table: list[list[str]] = field(default_factory=list)  # The first row is the header.
    table_title: str = "By region"  # In HTML, a table with a title is folded away under it.

    def text(self) -> str:
        width = max(len(label) for label, _ in self.facts)
        lines = [self.title, *(f"  {label:<{width}}  {value}" for label, value in self.facts)]
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        for row in self.table:
            lines.append("  " + "  ".join(map(str.rjust, row, widths)))
        return "\n".join(map(printable, lines))

    def html(self, drawing: str = "") -> str:
        def row(cells: Sequence[str], first: str, others: str) -> str:
            styles = zip(chain([first], repeat(others)), cells, strict=False)
            tags = (f'<td style="{_CELL}{style}">{escape(cell)}</td>' for style, cell in styles)
            return f'<tr style="background:none">{"".join(tags)}</tr>'

        label = "left;font-weight:600;min-width:7.5em"
        body = f"<table>{''.join(row(fact, label, 'left') for fact in self.facts)}</table>"
        if self.table:
            rows = (row(cells, "left", "right;white-space:nowrap") for cells in self.table)
            table = f'<table style="margin-top:6px">{"".join(rows)}</table>'
            folded = f"<details><summary>{self.table_title}</summary>{table}</details>"
            body += folded if self.table_title else table
        return f'<div style="{_BOX}"><b>{escape(self.title)}</b>{drawing}{body}</div>'


class Shown(ABC):
    """Prints as its card, and shows as one in a notebook."""

    @abstractmethod
    def _card(self) -> Card: ...

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()


def printable(text: str) -> str:
    """Names come from data, and a control character in one could drive the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def size_text(nbytes: float) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= size:
            return f"{nbytes / size:.1f} {unit}"
    return f"{nbytes:.0f} B"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"
