"""A `Sheet` as text, HTML, Markdown or LaTeX. Any label may be a user's, so each format escapes all."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence

from jglmm.report.side_by_side.contents import Cell, Sheet

# Line breaks, a terminal's control codes, and the marks that reverse the direction of writing.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        # After the end of a line these would be read as its arguments.
        **{sign: f"{{{sign}}}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
    }
)

Escape = Callable[[str], str]


def _plain(text: str) -> str:
    return _CONTROL.sub(" ", text)


def _html(text: str) -> str:
    return html.escape(_plain(text))


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", _plain(text))


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", _plain(text).translate(_LATEX))


def _latex_numbers(text: str) -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty")
    return f"${text}$" if text else ""


def _header(sheet: Sheet, escape: Escape) -> list[list[str]]:
    """The names, and the marks beneath them if there are any."""
    return [["", *map(escape, line)] for line in (sheet.names, sheet.marks) if any(line)]


def _lines(rows: dict[str, list[Cell]], escape: Escape, numbers: Escape = str) -> Iterator[list[str]]:
    """A section's lines, with one for the errors beneath each line of estimates."""
    for label, cells in rows.items():
        yield [escape(label), *((numbers if cell.numeric else escape)(cell.text) for cell in cells)]
        if any(cell.beneath for cell in cells):
            yield ["", *(numbers(cell.beneath) for cell in cells)]


def _width(text: str) -> int:
    """In the columns of a terminal."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def _aligned(lines: Sequence[Sequence[str]]) -> list[list[str]]:
    """The labels padded on the right, and all else on the left."""
    widths = [max(3, *map(_width, column)) for column in zip(*lines, strict=True)]
    gaps = [
        [" " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True)] for line in lines
    ]
    return [
        [line[0] + gap[0], *map(str.__add__, gap[1:], line[1:])]
        for line, gap in zip(lines, gaps, strict=True)
    ]


def as_text(sheet: Sheet) -> str:
    head, body = _header(sheet, _plain), []
    for title, rows in sheet.sections.items():
        body.append([title, *[""] * len(sheet.names)])
        body += [[f"  {label}", *cells] for label, *cells in _lines(rows, _plain)]
    # A closing bracket hangs beyond the digits, so that the decimal points line up.
    hung = [[cell + " " * (not cell.endswith((")", "]"))) for cell in line] for line in head + body]
    lines = ["  ".join(line) for line in _aligned(hung)]
    rule = "-" * _width(lines[0])
    notes = [line for note in sheet.notes for line in textwrap.wrap(_plain(note), max(len(rule), 72))]
    return "\n".join(map(str.rstrip, [*lines[: len(head)], rule, *lines[len(head) :], rule, *notes]))


def as_markdown(sheet: Sheet) -> str:
    marked = zip(map(_markdown, sheet.names), sheet.marks, strict=True)
    lines = [["", *(f"{name} ({mark})" if mark else name for name, mark in marked)]]
    for title, rows in sheet.sections.items():
        lines += [[f"**{title}**", *[""] * len(sheet.names)], *_lines(rows, _markdown)]
    head, *body = _aligned(lines)
    rule = [":".ljust(len(head[0]), "-"), *(":".rjust(_width(cell), "-") for cell in head[1:])]
    table = [f"| {' | '.join(line)} |" for line in (head, rule, *body)]
    # As one paragraph, so that no name begins a line, where it could start a list.
    return "\n".join([*table, "", " ".join(map(_markdown, sheet.notes))])


def as_html(sheet: Sheet) -> str:
    def row(line: Sequence[str], tag: str) -> str:
        label = f'<{tag} style="padding:0.1em 0.6em 0.1em 1.5em;text-align:left">{line[0]}</{tag}>'
        style = "padding:0.1em 0.6em;text-align:right;white-space:nowrap"
        return "<tr>" + label + "".join(f'<{tag} style="{style}">{c}</{tag}>' for c in line[1:]) + "</tr>"

    # Without these classes a notebook would typeset whatever stands between two dollar signs.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">', '<table style="border-collapse:collapse">']
    parts += ["<thead>", *(row(line, "th") for line in _header(sheet, _html)), "</thead>"]
    for title, rows in sheet.sections.items():
        heading = f'<tr><th colspan="{len(sheet.names) + 1}" style="text-align:left">{title}</th></tr>'
        parts += ['<tbody style="border-top:1px solid">', heading]
        parts += [*(row(line, "td") for line in _lines(rows, _html)), "</tbody>"]
    return "\n".join([*parts, "</table>", f"<p>{'<br>'.join(map(_html, sheet.notes))}</p>", "</div>"])


def as_latex(sheet: Sheet) -> str:
    def row(line: Sequence[str]) -> str:
        return " & ".join(line) + r" \\"

    parts = [rf"\begin{{tabular}}{{l{'r' * len(sheet.names)}}}", r"\hline", *map(row, _header(sheet, _latex))]
    for title, rows in sheet.sections.items():
        parts += [r"\hline", row([rf"\multicolumn{{{len(sheet.names) + 1}}}{{l}}{{\textit{{{title}}}}}"])]
        parts += [r"\quad " + row(line) for line in _lines(rows, _latex, _latex_numbers)]
    notes = " ".join(map(_latex, sheet.notes))
    return "\n".join(
        [*parts, r"\hline", r"\end{tabular}", rf"\par\smallskip{{\footnotesize\noindent {notes}\par}}"]
    )
