"""The steps that bring the tree of an older saved file up to the current format."""

from collections.abc import Callable

import numpy as np

from jglmm.storage.columns import Stored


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


# For each version before the current one, the step from its tree to that of the next version.
MIGRATIONS: dict[int, Callable[[Stored], Stored]] = {1: _to_version_2}
