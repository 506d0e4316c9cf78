"""The named parameters of the random terms: one for each that is free, as a function of the covariance."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.base import Named, TermCovariance
from jglmm.specification.model import Model


class TermParameter(NamedTuple):
    """The parameter at a `place` in the `named()` of a term, which has these of all `effects`."""

    label: str
    named: Named
    term: TermCovariance
    effects: slice
    place: int

    @property
    def least(self) -> float:
        """The lower end of a correlation's range. One that all pairs share cannot be very negative."""
        return -1 / (self.term.width - 1) if self.term.name == "cs" else -1.0


def collective_name(columns: Sequence[str]) -> str:
    """What stands for all of a term's columns: the factor whose levels they are, or the first and last."""
    stems = {match and match[1] for match in (re.fullmatch(r"(.+?)\[[^\[]*\]", name) for name in columns)}
    return stem if len(stems) == 1 and (stem := stems.pop()) else f"{columns[0]} ... {columns[-1]}"


def labels_of(term: TermCovariance, columns: Sequence[str], factor: str) -> list[str]:
    """Those of `term.named()`."""
    whole, labels = collective_name(columns), []
    for kind, ((i, j), *others) in term.named():
        if kind == "sd":
            what = whole if others else columns[i]
        elif kind != "cor":
            what = f"{columns[i]}, {j + 1}"
        else:
            what = {"us": f"{columns[j]}, {columns[i]}", "toep": f"{whole}, lag {i - j}"}.get(
                term.name, whole
            )
        labels.append(f"{kind}({what} | {factor})")
    return labels


def idle_parameters(model: Model) -> set[tuple[int, int]]:
    """The parameters of Toeplitz terms that concern only times without rows, and so are none of the model's:
    each as its term's first effect and its place in `named()`."""
    idle, matrices = set(), [Z for factor in model.factors for Z in factor.terms]
    for (term, at, _), Z in zip(covariance.placed(model.term_covariances), matrices, strict=True):
        if term.name == "toep" and not (used := np.count_nonzero(Z, axis=0)).all():
            seen = [any(used[i] and used[j] for i, j in named.entries) for named in term.named()]
            idle |= {(at.start, place) for place, own in enumerate(seen) if not own}
    return idle


def term_parameters(model: Model) -> list[TermParameter]:
    """The SDs and loadings of all terms, and then their correlations."""
    effects = [(name, factor) for factor, names in model.effect_names.items() for name in names]
    wide = {key: (collective_name(term.columns), term.factor) for key, term in model.wide.items()}
    effects = [wide.get(factor, (name, factor)) for name, factor in effects]
    found = []
    for term, at, _ in covariance.placed(model.term_covariances):
        labels = labels_of(term, [name for name, _ in effects[at]], effects[at.start][1])
        pairs = enumerate(zip(labels, term.named(), strict=True))
        found += [TermParameter(label, named, term, at, index) for index, (label, named) in pairs]
    idle = idle_parameters(model)
    found = [each for each in found if (each.effects.start, each.place) not in idle]
    return sorted(found, key=lambda each: each.named.kind == "cor")


def named_values(term: Any, root: np.ndarray) -> np.ndarray:
    """Those of `term.named()` on a last axis, from the term's rows of a root; leading axes are kept.

    The correlation of effects without variance is NaN.
    """
    if hasattr(term, "named_values"):
        return term.named_values(root)
    matrix, values = root @ root.mT, []
    sd = np.sqrt(np.diagonal(matrix, 0, -2, -1))
    for kind, entries in term.named():
        i, j = np.transpose(entries)
        if kind == "sd":
            values.append(np.sqrt(matrix[..., i, j].mean(axis=-1)))
        else:
            with np.errstate(invalid="ignore"):
                values.append(np.clip(matrix[..., i, j].sum(-1) / (sd[..., i] * sd[..., j]).sum(-1), -1, 1))
    return np.stack(values, axis=-1)


def named_slopes(term: Any, root: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(parameters, m): the derivatives of `named_values` along m changes of the term's covariance. An SD of
    zero stays zero."""
    if hasattr(term, "named_slopes"):
        return term.named_slopes(root, changes)
    sd, slopes = np.linalg.norm(root, axis=1), []
    growth = 0.5 * np.diagonal(changes, 0, 1, 2) / np.where(sd > 0, sd, np.inf) ** 2
    for (kind, entries), value in zip(term.named(), named_values(term, root), strict=True):
        i, j = np.transpose(entries)
        if kind == "sd":
            slopes.append(value * growth[:, i].mean(axis=1))
        else:
            products = sd[i] * sd[j]
            change = changes[:, i, j] @ (products > 0) - value * (growth[:, i] + growth[:, j]) @ products
            slopes.append(change / (products.sum() or np.inf))
    return np.array(slopes)


def term_values(model: Model, root: np.ndarray) -> list[np.ndarray]:
    """The values of `term_parameters`, each with the leading axes of the root."""
    own = {
        at.start: named_values(t, root[..., at, :]) for t, at, _ in covariance.placed(model.term_covariances)
    }
    return [own[each.effects.start][..., each.place] for each in term_parameters(model)]


def term_slopes(model: Model, root: np.ndarray, changes: np.ndarray) -> list[np.ndarray]:
    """Their derivatives along some changes of the covariance of all effects."""
    placed = covariance.placed(model.term_covariances)
    own = {at.start: named_slopes(term, root[at], changes[:, at, at]) for term, at, _ in placed}
    return [own[each.effects.start][each.place] for each in term_parameters(model)]
