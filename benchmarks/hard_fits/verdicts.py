"""From the packages' answers to one verdict for each package and problem."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks.hard_fits.problems import Kind
from benchmarks.hard_fits.runner import answers
from benchmarks.hard_fits.studies import CLASSIC, Study
from benchmarks.hard_fits.worker import Answer

TOLERANCE = 0.001
# Errors that turn the input down on purpose, before any fitting.
_REFUSAL = re.compile(r"^InputError|Response is constant|number of observations \(=|number of levels of each")
_CANONICAL = (("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log"))


def shares_objective(package: str, kind: Kind) -> bool:
    """lme4 uses the expected curvature, and estimates a dispersion outside the likelihood."""
    return package != "lme4" or kind[:2] in _CANONICAL


def _scored(folder: Path, package: str, study: Study) -> dict[int, Answer]:
    """The answers with the referee's log-likelihood, which is kept on disk beside them."""
    found = answers(folder, package)
    fresh = [answer for answer in found.values() if "referee" not in answer]
    for answer in fresh:
        answer["referee"] = study.loglik(study.problem(answer["number"]), answer)
    if fresh:
        draft = folder / f"{package}.draft"
        draft.write_text("".join(f"{json.dumps(answer)}\n" for answer in found.values()))
        draft.replace(folder / f"{package}.jsonl")
    return found


def _status(answer: Answer) -> str:
    if "hang" in answer:
        return "hang"
    if "error" in answer:
        return "refused" if _REFUSAL.search(answer["error"]) else "crash"
    return "converged" if answer["converged"] else "flagged"


def verdicts(folder: Path, numbers: Sequence[int], study: Study = CLASSIC) -> pd.DataFrame:
    """A row for each answer. `gap` is its distance below the best estimates of any package.

    A fit that was called converged is `short` if the gap exceeds the tolerance, and `unjudged` if the
    package maximises something else or the referee has no value there; otherwise it is `good`.
    """
    rows, wanted = [], set(numbers)
    for package in study.packages:
        for number, answer in _scored(folder, package, study).items():
            kind = study.kind(number)
            if number in wanted:
                own = (_status(answer), answer["referee"], shares_objective(package, kind))
                rows.append((package, number, kind.label, *kind[1:3], *own, bool(answer.get("warnings"))))
    names = ["package", "number", *Kind._fields[:3], "verdict", "loglik", "comparable", "warned"]
    table = pd.DataFrame(rows, columns=names)
    table["gap"] = table.groupby("number")["loglik"].transform("max") - table["loglik"]
    converged, judged = table["verdict"] == "converged", table["comparable"] & table["gap"].notna()
    table.loc[converged, "verdict"] = "good"
    table.loc[converged & (table["gap"] > TOLERANCE), "verdict"] = "short"
    table.loc[converged & ~judged, "verdict"] = "unjudged"
    return table
