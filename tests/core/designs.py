"""Small generated models, each as a dense oracle and as a design of the package."""

import jax
import numpy as np
import oracles

from jglmm import core

ROWS = 60


def generate(structure, family="gaussian", link=None, seed=0):
    """An oracle with weights and an offset, and the vector of parameters that its response came from."""
    rng, index = np.random.default_rng(seed), np.arange(ROWS)
    X = np.column_stack([np.ones(ROWS), rng.normal(0.3, 1, ROWS)])
    intercept, slope = [X[:, :1]], [X]
    groups, terms, theta = {
        "intercept": ({"a": index % 8}, {"a": intercept}, [0.8]),
        "one factor": ({"a": index % 8}, {"a": slope}, [0.8, 0.2, 0.6]),
        "nested": ({"a": index % 5, "b": index % 15}, {"a": intercept, "b": intercept}, [0.8, 0.6]),
        "crossed": ({"a": index % 7, "b": index % 9}, {"a": intercept, "b": intercept}, [0.8, 0.6]),
        "crossed slopes": (
            {"a": index % 5, "b": index % 12},
            {"a": slope, "b": intercept},
            [0.8, 0.2, 0.6, 0.6],
        ),
    }[structure]
    link = link or {"gaussian": "identity", "binomial": "logit", "beta": "logit"}.get(family, "log")
    dispersion = {"gaussian": 0.4, "gamma": 0.2, "negbin": 4.0, "beta": 12.0, "genpoisson": 1.4}.get(family)
    vector = np.array([0.9, 0.3, *theta, *([np.log(dispersion)] if dispersion else [])])
    weights, offset = rng.uniform(0.6, 1.6, ROWS), rng.normal(0, 0.2, ROWS)
    model = oracles.Model(np.zeros(ROWS), X, groups, terms, family, link, weights, offset, 1.0)
    beta, covariance, _ = model.point(vector)
    spread = model.marginal_covariance(covariance, 1e-3)
    mean = oracles.LINKS[link](X @ beta + offset + np.linalg.cholesky(spread) @ rng.normal(size=ROWS))[0]
    match family:
        case "gaussian":
            y = rng.normal(mean, np.sqrt(dispersion / weights))
        case "binomial":
            model = model.replace(trials=rng.integers(3, 12, ROWS).astype(float))
            y = rng.binomial(model.trials.astype(int), mean)
        case "gamma":
            y = rng.gamma(1 / dispersion, mean * dispersion)
        case "beta":
            y = rng.beta(mean * dispersion, (1 - mean) * dispersion).clip(1e-4, 1 - 1e-4)
        case _:
            y = rng.poisson(mean * (rng.gamma(4, 0.25, ROWS) if dispersion else 1))
    return model.replace(y=y.astype(float)), vector


def to_design(model, **options):
    trials = model.trials if model.family == "binomial" else None
    return core.Design.from_arrays(
        model.y,
        model.X,
        model.groups,
        model.terms,
        model.family,
        link=model.link,
        weights=model.weights,
        offset=model.offset,
        trials=trials,
        **options,
    )


def to_params(model, vector):
    end = len(vector) - (model.family not in ("binomial", "poisson"))
    return core.Params(vector[: model.X.shape[1]], vector[model.X.shape[1] : end], vector[end:])


def to_vector(params):
    return jax.numpy.concatenate(params)


def data_directions(model, seed=1):
    """A change of each part of the data. Counts on the edge of their range stay there."""
    rng = np.random.default_rng(seed)
    inside = (model.y != 0) & ((model.y != model.trials) | (model.family != "binomial"))
    y = 0.3 * inside * (model.y if model.family == "gamma" else 1.0)
    sizes = {"y": y, "X": np.full(model.X.shape, 0.2), "weights": model.weights / 3, "offset": 0.3 + 0 * y}
    return {name: size * rng.normal(size=size.shape) for name, size in sizes.items()}


def moved(data, directions, amounts):
    """A design or an oracle, with each part of its data moved along its direction."""
    pairs = zip(sorted(directions), amounts, strict=True)
    return data.replace(**{name: getattr(data, name) + amount * directions[name] for name, amount in pairs})
