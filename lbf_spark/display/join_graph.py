"""Draw a query's tables as SVG, in columns. A table stands right of those that filter it."""

from __future__ import annotations

from dataclasses import dataclass, field
from html import escape
from itertools import pairwise
from statistics import mean

_COLOUR = "#2a7de1"
_LONGEST_NAME = 28
_LETTER = 7.3  # The font is monospaced, so a name's width is known.
_LANE = 16  # Each link has one of its own where it meets a table.
_CURVE, _CAPTION, _GAP = 44, 52, 14
_KEY = "→ a filter, and the share of the whole table left after it    ╌ a join left alone"


@dataclass(eq=False)
class _Node:
    """With no name, it keeps a lane free for a link that passes its column."""

    name: str
    before: list[_Link] = field(default_factory=list)
    after: list[_Link] = field(default_factory=list)
    column: int = 0
    left: float = 0
    right: float = 0
    top: float = 0

    @property
    def height(self) -> int:
        return _LANE * max(len(self.before), len(self.after), 1) + 10 if self.name else 4

    @property
    def middle(self) -> float:
        return self.top + self.height / 2

    @property
    def label(self) -> str:
        return (
            self.name if len(self.name) <= _LONGEST_NAME else self.name[: _LONGEST_NAME - 1] + "…"
        )

    def reaches(self, other: _Node) -> bool:
        seen, pending = {self}, [self]
        while pending:
            fresh = {link.end for link in pending.pop().after} - seen
            seen |= fresh
            pending += fresh
        return other in seen


@dataclass(eq=False)
class _Link:
    start: _Node
    end: _Node
    caption: str | None  # None for a join with no filter

    def __post_init__(self) -> None:
        self.start.after.append(self)
        self.end.before.append(self)


def draw(arrows: list[tuple[str, str, str]], lines: list[tuple[str, str]]) -> str:
    """`arrows` are build side, probe side and caption; `lines` are the joins with no filter."""
    nodes = _linked(arrows, lines)
    if not nodes:
        return ""
    columns = _in_columns(nodes)
    _place(columns)
    nodes = [node for column in columns for node in column]
    shapes = [_link(link) for node in nodes for link in node.after] + list(map(_box, nodes))
    width = max(max(node.right for node in nodes) + 2, 0.85 * _LETTER * len(_KEY))
    height = max(node.top + node.height for node in nodes) + 26
    return (
        f'<svg viewBox="0 0 {width:.0f} {height:.0f}" width="{width:.0f}" role="img" '
        'style="display:block;max-width:100%;margin:8px 0" font-family="monospace" font-size="12" '
        f'fill="currentColor" aria-label="join graph">{"".join(shapes)}<text x="1" '
        f'y="{height - 4:.0f}" font-size="10" opacity=".7" xml:space="preserve">{_KEY}</text></svg>'
    )


def _linked(arrows: list[tuple[str, str, str]], lines: list[tuple[str, str]]) -> list[_Node]:
    """A table that would come to filter itself is one that is read twice, and is drawn twice."""
    nodes: list[_Node] = []

    def node(name: str, beyond: _Node | None = None) -> _Node:
        for known in nodes:
            if known.name == name and not (beyond and known.reaches(beyond)):
                return known
        nodes.append(_Node(name))
        return nodes[-1]

    for build, probe, caption in dict.fromkeys(arrows):
        _Link(start := node(build), node(probe, start), caption)
    for left, right in lines:
        start, end = node(left), node(right)
        if end.reaches(start) or not (end.before or end.after):
            start, end = end, start
        if start is not end and all(link.end is not end for link in start.after):
            _Link(start, end, None)
    return nodes


def _in_columns(nodes: list[_Node]) -> list[list[_Node]]:
    links = [link for node in nodes for link in node.after]
    for _ in nodes:
        for link in links:
            link.end.column = max(link.end.column, link.start.column + 1)
    for node in sorted(nodes, key=lambda each: -each.column):  # As near its probes as it can be
        node.column = min((link.end.column - 1 for link in node.after), default=node.column)
    columns = [
        [n for n in nodes if n.column == at] for at in range(max(n.column for n in nodes) + 1)
    ]
    for link in links:
        lanes = [_Node("", column=at) for at in range(link.start.column + 1, link.end.column)]
        if lanes:
            link.start.after.remove(link)
            link.end.before.remove(link)
            for start, end in pairwise([link.start, *lanes, link.end]):
                _Link(start, end, link.caption)
        for lane in lanes:
            columns[lane.column].append(lane)
    return columns


def _place(columns: list[list[_Node]]) -> None:
    """Each table moves toward the middle of its neighbours, so that few links cross."""
    left = 1.0
    for column in columns:
        right = left + 16 + _LETTER * max(len(node.label) for node in column)
        for node in column:
            node.left, node.right = left, right
        left = right + _CURVE + _CAPTION
    for column in [*columns, *reversed(columns)] * 3:
        wanted = {}
        for node in column:
            beside = [link.start for link in node.before] + [link.end for link in node.after]
            wanted[node] = mean(each.middle for each in beside or [node])
        column.sort(key=wanted.__getitem__)
        bottom = -1e9
        for node in column:
            node.top = max(wanted[node] - node.height / 2, bottom + _GAP)
            bottom = node.top + node.height
        drift = mean(node.middle - wanted[node] for node in column)
        for node in column:
            node.top -= drift
    highest = min(node.top for column in columns for node in column)
    for node in (node for column in columns for node in column):
        node.top += 2 - highest
    for node in (node for column in columns for node in column):
        node.before.sort(key=lambda link: link.start.middle)
        node.after.sort(key=lambda link: link.end.middle)


def _box(node: _Node) -> str:
    if not node.name:
        return ""
    return (
        f'<g><title>{escape(node.name)}</title><rect x="{node.left:.0f}" y="{node.top:.0f}" '
        f'width="{node.right - node.left:.0f}" height="{node.height}" rx="5" '
        'fill="#8882" stroke="#888"/>'
        f'<text x="{(node.left + node.right) / 2:.0f}" y="{node.middle + 4:.0f}" '
        f'text-anchor="middle">{escape(node.label)}</text></g>'
    )


def _link(link: _Link) -> str:
    def lane(node: _Node, links: list[_Link]) -> int:
        return round(node.middle + _LANE * (links.index(link) - (len(links) - 1) / 2))

    start, end = link.start, link.end
    x1, y1, y2 = round(start.right), lane(start, start.after), lane(end, end.before)
    x2, bend = round(end.left if end.name else end.right), x1 + _CURVE // 2
    path = f'<path d="M{x1} {y1}C{bend} {y1} {bend} {y2} {x1 + _CURVE} {y2}H{x2}" fill="none" '
    if link.caption is None:
        return path + 'stroke="#888" stroke-dasharray="3 3"/>'
    path += f'stroke="{_COLOUR}" stroke-width="1.5"/>'
    if not end.name:
        return path
    return (
        f'{path}<path d="M{x2} {y2}l-8 -4v8z" fill="{_COLOUR}"/><text x="{x2 - 10}" y="{y2 - 3}" '
        f'font-size="10" text-anchor="end">{escape(link.caption)}</text>'
    )
