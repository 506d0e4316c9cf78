"""The steps that bring the tree of an older saved file up to the current format."""

from collections.abc import Callable

import numpy as np

from jglmm.specification.correlations.registry import parse_correlation
from jglmm.storage.columns import Stored, read_column

# The families that were built in up to version 2. Never add to these.
_RELEASED = "gaussian binomial poisson gamma exponential negbin genpoisson beta quasipoisson quasibinomial"


def _checked_predictors(tree: Stored) -> np.ndarray:
    """The fitted linear predictor of the 16 rows on which version 1 checks a user's family."""
    data, estimates = tree["data"], tree["estimates"]
    eta = data["X"] @ np.where(data["aliased"], 0.0, estimates["coef"])
    if data["offset"] is not None:
        eta += data["offset"]
    for group, modes in zip(data["groups"], estimates["modes"], strict=True):
        Z = np.hstack([term["Z"] for term in data["terms"] if term["factor"] == group["name"]])
        eta += (Z * modes[group["codes"]]).sum(axis=1)
    return eta[np.linspace(0, len(eta) - 1, 16).astype(int)]


def _to_version_2(tree: Stored) -> Stored:
    """Version 2 lists the responses, each with its residual structure, and has other kinds than a fit."""
    family, estimates = dict(tree["family"]), tree["estimates"]
    dispersed = family["name"] in ("gaussian", "gamma", "negbin", "genpoisson", "beta")
    if family["own"] is not None:
        dispersed = family["own"]["has_dispersion"]
        family["own"] = family["own"] | {
            "eta": _checked_predictors(tree),
            "dispersion": estimates["dispersion"],
        }
    with np.errstate(all="ignore"):
        delta = np.full(int(dispersed), np.log(float(estimates["dispersion"])))
    response = {"family": family, "coding": tree["coding"], "data": tree["data"]}
    return {
        "version": 2,
        "kind": "fit",
        "responses": [response | {"dispersion": None, "correlation": None}],
        "covariance": [],
        "options": tree["options"],
        "method": tree["method"] | {"options": []},
        "estimates": estimates | {"delta": delta, "details": []},
        "messages": tree["messages"],
    }


def _released_correlation(text: str, data: Stored) -> Stored:
    """The parametrisation that version 2 left to the reader, by the rule of its time. Never change it."""
    name, groups = parse_correlation(text)
    if name is None:
        return {"text": text, "kind": "cs", "step": 1.0}
    columns = dict(data["variables"])
    time = read_column(columns[name]).to_numpy(float)
    keys = np.array([time - time.min(), *(read_column(columns[group]).factorize()[0] for group in groups)])
    changes = np.diff(keys[:, np.lexsort(keys)])
    lags = changes[0, ~changes[1:].any(axis=0)]
    whole = np.rint(lags)
    if np.allclose(lags, whole, rtol=0, atol=1e-9) and whole.min() == 1 and np.median(whole) <= 10:
        return {"text": text, "kind": "ar1", "step": 1.0}
    return {"text": text, "kind": "continuous", "step": float(np.median(lags))}


def _to_version_3(tree: Stored) -> Stored:
    """Version 3 says whether a family is built in, and how a correlation is parametrised and reported."""
    for response in tree["responses"]:
        family, text = response["family"], response["correlation"]
        family["built_in"] = family["own"] is None and family["name"] in _RELEASED.split()
        response["correlation"] = text and _released_correlation(text, response["data"]) | {"lag": 1.0}
    return tree | {"version": 3}


# For each version before the current one, the step from its tree to that of the next version.
MIGRATIONS: dict[int, Callable[[Stored], Stored]] = {1: _to_version_2, 2: _to_version_3}
