"""A page of headings, lines and tables, shown as text or as HTML."""

import html
from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """Cells of text under a header. The first `labels` columns are set left, the others right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


class Summary:
    """A report that prints as text and shows as HTML in a notebook."""

    def __init__(self, title: str, parts: Sequence[Table | Sequence[str]]) -> None:
        self._title, self._parts = title, [part for part in parts if part]

    def __str__(self) -> str:
        blocks = ["\n".join(_text_table(p) if isinstance(p, Table) else p) for p in self._parts]
        return self._title + "\n" + "\n\n".join(blocks)

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        blocks = [
            _html_table(part) if isinstance(part, Table) else f"<p>{'<br>'.join(map(html.escape, part))}</p>"
            for part in self._parts
        ]
        title = f"<p><strong>{html.escape(self._title)}</strong></p>"
        # Without these classes a notebook would typeset whatever stands between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{"".join(blocks)}</div>'


def _text_table(table: Table) -> list[str]:
    rows = [table.header, *table.rows]
    widths = [max(len(row[column]) for row in rows) for column in range(len(table.header))]
    lines = [f"{table.title}:"]
    for row in rows:
        cells = (
            c.ljust(w) if i < table.labels else c.rjust(w)
            for i, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        lines.append((" " + "  ".join(cells)).rstrip())
    return lines


def _html_table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = (
            "left" if index < table.labels else "right;white-space:nowrap" for index in range(len(cells))
        )
        style = "padding:0.15em 0.6em;text-align"
        inner = (
            f'<{tag} style="{style}:{s}">{html.escape(c)}</{tag}>' for s, c in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    caption = f'<caption style="text-align:left;font-weight:bold">{html.escape(table.title)}</caption>'
    body = "".join(row(cells, "td") for cells in table.rows)
    head = row(table.header, "th")
    return f'<table style="margin-bottom:1em">{caption}<thead>{head}</thead><tbody>{body}</tbody></table>'
