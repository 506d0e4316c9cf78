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
    """A fresh copy of a data set. Factors are unordered categoricals, their levels in R's order."""
    entry = _entry(name)
    with (resources.files("jglmm.datasets") / "data" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    for factor in entry["factors"]:
        frame[factor] = pd.Categorical(frame[factor], categories=entry.get("levels", {}).get(factor))
    return frame


def describe(name: str) -> str:
    """What a data set holds, and the study to cite for it."""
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
