"""Reads the shipped tables and their entries in catalogue.toml."""

import difflib
import functools
import textwrap
import tomllib
from importlib import resources
from typing import Any

import pandas as pd

from jglmm.errors import InputError


def names() -> list[str]:
    """The names that `load` and `describe` take."""
    return list(_catalogue())


def load(name: str) -> pd.DataFrame:
    """The data set `name`, as a fresh pandas frame. Factors are unordered categoricals, with their levels in
    R's order.

    Examples:
        >>> jglmm.datasets.load("sleepstudy").head(2)
           Reaction  Days Subject
        0  249.5600     0     308
        1  258.7047     1     308
    """
    entry = _entry(name)
    with (resources.files("jglmm.datasets") / "data" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    for factor in entry["factors"]:
        frame[factor] = pd.Categorical(frame[factor], categories=entry.get("levels", {}).get(factor))
    return frame


def describe(name: str) -> str:
    """What the data set `name` holds, column by column, and the study to cite for it."""
    entry = _entry(name)
    origin = f"the R package {entry['package']}" if "package" in entry else entry["printed"]
    paragraphs = [
        f"{name}: {entry['title']}",
        entry["description"],
        f"Source: {entry['source']} Taken from {origin}.",
    ]
    return "\n\n".join(textwrap.fill(" ".join(text.split()), width=88) for text in paragraphs)


@functools.cache
def _catalogue() -> dict[str, dict[str, Any]]:
    return tomllib.loads((resources.files("jglmm.datasets") / "catalogue.toml").read_text(encoding="utf-8"))


def _entry(name: str) -> dict[str, Any]:
    if name in names():
        return _catalogue()[name]
    spellings = {known.lower(): known for known in names()}
    nearest = difflib.get_close_matches(str(name).lower(), spellings, n=1)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    raise InputError(f"There is no data set {name!r}.{hint} The data sets are: {', '.join(names())}.")
