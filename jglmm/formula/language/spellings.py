"""Rewrites what comes along with a formula pasted from a document, an R script or statsmodels."""

import re
import unicodedata
from collections.abc import Callable

from jglmm.formula.language.syntax import NAME_CHARACTER

_LOOKALIKES = {
    "-": "\N{MINUS SIGN}\N{HYPHEN}\N{NON-BREAKING HYPHEN}\N{FIGURE DASH}\N{EN DASH}\N{EM DASH}",
    "~": "\N{TILDE OPERATOR}\N{SMALL TILDE}\N{SWUNG DASH}\N{WAVE DASH}",
    "|": "\N{DIVIDES}\N{BOX DRAWINGS LIGHT VERTICAL}",
    "||": "\N{DOUBLE VERTICAL LINE}\N{PARALLEL TO}",
    "*": "\N{ASTERISK OPERATOR}",
    "/": "\N{DIVISION SLASH}",
    ":": "\N{RATIO}",
    "^": "\N{MODIFIER LETTER CIRCUMFLEX ACCENT}",
    "<=": "\N{LESS-THAN OR EQUAL TO}",
    ">=": "\N{GREATER-THAN OR EQUAL TO}",
    "!=": "\N{NOT EQUAL TO}",
}
_FULL_WIDTH = 0xFEE0
_OPERATORS = str.maketrans(
    {symbol: plain for plain, symbols in _LOOKALIKES.items() for symbol in symbols}
    | {chr(ord(plain) + _FULL_WIDTH): plain for plain in "~+-*/:^|(),=<>"}
)
_PIECE = re.compile(
    rf"""`[^`]+`|"[^"]*"|'[^']*'
    |[“„](?P<double>[^“”„"]*)[”“]
    |‘(?P<single>[^‘’']*)’
    |(?P<comment>(?<=\s)\#[^\n]*)
    |(?P<package>(?:base|stats|splines|lme4)::)
    |Q\((?P<quote>["'])(?P<column>[^`"']+)(?P=quote)\)
    |(?P<whole>[0-9]+)L(?!{NAME_CHARACTER})
    |(?P<word>{NAME_CHARACTER}+)""",
    re.VERBOSE,
)


def visible(text: str) -> str:
    """Text as it looks: one spelling for each accent, plain spaces, and no invisible characters."""
    if text.isascii():
        return text
    kept = (" " if c.isspace() else c for c in text if unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFC", "".join(kept))


def respell(formula: str, is_name: Callable[[str], bool]) -> str:
    """The formula in plain notation. A word for which `is_name` holds is left alone, whatever it contains."""

    def plain(piece: re.Match[str]) -> str:
        text, kind = piece.group(), piece.lastgroup
        if kind in ("double", "single") and not is_name(text):
            return f'"{piece[kind]}"' if kind == "double" else f"'{piece[kind]}'"
        if kind == "package" or (kind == "comment" and several_lines):
            return ""
        if kind == "column" and not is_name("Q"):
            return f"`{piece[kind]}`"
        if kind == "word" and not text.isascii() and not is_name(text):
            return visible(text).translate(_OPERATORS)
        return piece["whole"] or text

    # On a single line, a '#' is more likely to belong to a name than to start a comment.
    several_lines = "\n" in formula.strip()
    return _PIECE.sub(plain, formula)
