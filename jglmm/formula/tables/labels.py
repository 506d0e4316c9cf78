"""Looks at a factor's labels for signs that the table was misread or mistyped."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.language.spellings import visible
from jglmm.formula.tables.table import listing

_SIGN, _MONEY = "[-+\N{MINUS SIGN}\N{EN DASH}]", "[$€£¥₹]"
_DIGITS = rf"(?:\d[\d.,'\N{{RIGHT SINGLE QUOTATION MARK}} ]*|[.,]\d+)(?:[eE]{_SIGN}?\d+)?"
_NUMBER = re.compile(rf"(?:'|=?\"|\()?{_SIGN}?(?:{_MONEY} ?)?{_SIGN}?{_DIGITS} ?(?:%|{_MONEY})?[\")]?")
_QUANTITY = re.compile(rf"[<>~]?{_SIGN}?(\d+(?:[.,]\d+)*) ?(\D+\d?)")
_MOMENT = re.compile(r"\d{1,4}[-/. ](?:\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}(?:[ T].*)?|\d{1,2}:\d\d.*")
_GAPS = frozenset(
    ("", "nan", "NaN", "<NA>", "NaT", "NULL", "#N/A", "#VALUE!", "#DIV/0!", "#NUM!", "#REF!", "#NAME?")
)
_BLANKS = frozenset((".", "-", "--", "?", "na", "n/a", "n.a.", "none", "missing", "inf", "-inf"))
_BLANKS |= {gap.lower() for gap in _GAPS} | {"\N{EN DASH}", "\N{EM DASH}"}
_MANY_NUMBERS = 10
_MANY_LEVELS = 50
_LONGEST_VALUE = 60


class NumbersAsTextError(InputError):
    """A column of numbers was read as text. `levels` are its values in the rows used."""

    levels: pd.Index


def spelling(label: Any) -> str:
    """The text that a label has in common with the same label of another type."""
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    if isinstance(label, Decimal) and label.is_finite():
        return str(int(label)) if label == int(label) else str(float(label))
    if isinstance(label, dt.date | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    if isinstance(label, float | np.floating | bool | np.bool_) and float(label).is_integer():
        return str(int(label))
    return str(label)


def _text(label: Any) -> str:
    return visible(label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def is_word(label: Any) -> bool:
    """Whether a value is neither a number in some notation nor a sign that one is missing."""
    text = _text(label)[:_LONGEST_VALUE]
    return text.lower() not in _BLANKS and not _NUMBER.fullmatch(text)


def refuse_numbers_as_text(levels: pd.Index, name: str, cure: str) -> None:
    """Raises if these labels look like a column of numbers, quantities or dates that was read as text.

    A few whole numbers among real labels, such as "0", "1", "2", "3+", are a factor, and so are a few
    doses or dates.
    """
    labels = levels.to_numpy().tolist()
    texts = [_text(label)[:_LONGEST_VALUE] for label in labels[:: max(1, len(labels) // 1000)]]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    others = [text for text in texts if is_word(text)]
    measured = len(numbers) >= _MANY_NUMBERS or not all(text.isdigit() for text in numbers)
    if numbers and (not others or (len(numbers) > len(others) and measured)):
        clean = re.compile(r"-?\d+(\.\d+)?")
        series = pd.Series(labels, dtype=object)
        unread = series[pd.to_numeric(series, errors="coerce").isna()].tolist()
        odd = next((label for label in unread + labels if not clean.fullmatch(str(label))), labels[0])
        error = NumbersAsTextError(
            f"{name} holds numbers as text, such as {odd!r}. Convert it with pandas.to_numeric{cure}."
        )
        error.levels = levels
        raise error
    if _are_quantities(others):
        raise InputError(
            f"{name} holds numbers as text, with a unit, such as {labels[len(labels) // 2]!r}. Remove the "
            f"unit and convert it with pandas.to_numeric{cure}."
        )
    if sum(bool(_MOMENT.fullmatch(text)) for text in others) > max(_MANY_LEVELS, len(texts) / 2):
        raise InputError(
            f"{name} holds {len(labels):,} dates or times as text, such as {labels[len(labels) // 2]!r}. "
            f"Convert it to real numbers, such as days since the start{cure}."
        )


def _are_quantities(texts: list[str]) -> bool:
    """Whether most are a number and one and the same unit, and too many or too fine to be treatments."""
    found = [match for text in texts if (match := _QUANTITY.fullmatch(text))]
    count = max(Counter(match[2] for match in found).values(), default=0)
    fine = 2 * sum(not match[1].isdigit() for match in found) > len(found)
    return count > max(len(texts) / 2, 2 * _MANY_NUMBERS if fine else _MANY_LEVELS)


def _texts(labels: list[Any]) -> tuple[list[str], list[str]]:
    """Distinct labels as they look, and without what tells lookalikes apart.

    Most identifiers need no change, which one pass over their joint text shows; the list itself is returned.
    """
    if set(map(type, labels)) == {str}:
        text = f" {' '.join(labels)} "
        if text.isascii() and text.isprintable() and "  " not in text and ".0 " not in text:
            return labels, labels if text in (text.lower(), text.upper()) else list(map(str.lower, labels))
    texts = [label.strip() if type(label) is str and label.isascii() else _text(label) for label in labels]
    return texts, _folded(texts)


def warn_of_labels(levels: pd.Index, name: str) -> None:
    """Warns of levels that look alike, that look missing, or that have lost digits."""
    if levels.dtype.kind == "f":
        values = levels.to_numpy()
        if np.abs(values).max() > 2 ** (np.finfo(values.dtype).nmant + 1):
            warn(
                f"{name} has labels as large as {np.abs(values).max():.3g} in floating point, which cannot "
                "keep neighbouring identifiers apart. Read the column as text or as whole numbers.",
                DataWarning,
            )
        values = np.sort(values)
        close = np.flatnonzero(np.nextafter(np.nextafter(values[:-1], np.inf), np.inf) >= values[1:])
        if twins := [tuple(values[j : j + 2].tolist()) for j in close if values[j] % 1 or values[j + 1] % 1]:
            warn(
                f"{name} has levels that differ only by rounding: {listing(twins)}. Round the column.",
                DataWarning,
            )
    if levels.dtype.kind not in "OU":
        return
    labels = levels.to_numpy().tolist()
    texts, folded = _texts(labels)
    gaps = _GAPS.intersection(texts)
    # Among codes such as "EU" and "ZA", "NA" is a place.
    if "NA" in texts and not all(text.isupper() and text.isalpha() and len(text) > 1 for text in texts):
        gaps |= {"NA"}
    if gaps:
        warn(
            f"{name} has levels that look like missing values: {listing(sorted(gaps))}. They are fitted as "
            "levels. Mark them as missing, or give them another name.",
            DataWarning,
        )
    if folded is not labels and len(set(folded)) < len(folded):
        alike: dict[str, list[Any]] = {}
        for key, label in zip(folded, labels, strict=True):
            alike.setdefault(key, []).append(label)
        twins = [tuple(group) for group in alike.values() if len(group) > 1]
        warn(
            f"{name} has levels that differ only by case, outer spaces, invisible characters or type: "
            f"{listing(twins)}. They are kept apart; if they are meant to be one, give them one spelling.",
            DataWarning,
        )


def warn_of_near_misses(levels: pd.Index, new: pd.Index, name: str) -> None:
    """Warns if labels that match no fitted level look like one."""
    if new.empty or (levels.dtype.kind in "iu" and new.dtype.kind in "iu"):
        return
    # A reader that takes "007" for a number drops the zeros.
    zeros = "0" if (levels.dtype.kind in "iuf") != (new.dtype.kind in "iuf") else ""

    def keys(labels: pd.Index) -> list[str]:
        return [key.lstrip(zeros) for key in _folded(map(_roughly, labels.to_numpy()))]

    known = dict(zip(keys(levels), levels.tolist(), strict=True))
    pairs = [(label, known[key]) for key, label in zip(keys(new), new.tolist(), strict=True) if key in known]
    if pairs:
        warn(
            f"{name} has new groups that look like fitted ones: {listing(pairs)}. They get no effect; if "
            "they are the same groups, give them the fitted spelling and type.",
            DataWarning,
        )


def _roughly(label: Any) -> str:
    if isinstance(label, dt.datetime):
        return spelling(label.replace(tzinfo=None))
    if isinstance(label, float | np.floating) and label % 1:
        return f"{float(str(label)):.14g}"
    return _text(label if isinstance(label, bool | np.bool_) else spelling(label))


def _folded(texts: Iterable[str]) -> list[str]:
    return [(" ".join(t.split()) if " " in t else t).casefold().removesuffix(".0") for t in texts]
