"""The linear model behind a fit, with its marginal covariance V in sparse factors on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from jglmm.core.families.continuous import gamma, gaussian, inverse_gaussian, tweedie
from jglmm.core.families.discrete import binomial, negative_binomial, poisson
from jglmm.core.families.quasi import Quasi
from jglmm.core.runtime.programs import engine_settings
from jglmm.core.solvers.known import FullKnown
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.working import row_scores, row_weights
from jglmm.specification.correlations.quotients import Quotient

# Without random effects, the estimates of these solve the equations of weighted least squares.
_EXPONENTIAL = (
    gaussian.Gaussian,
    gamma.Gamma,
    inverse_gaussian.InverseGaussian,
    tweedie.Tweedie,
    binomial.Binomial,
    negative_binomial.NegativeBinomial,
    poisson.Poisson,
    Quasi,
)
_INSTEAD = "robust_vcov(kind='CR1') serves this fit if the clusters are many."


def _times(matrix: Quotient, values: np.ndarray) -> np.ndarray:
    if matrix.bottom.nnz == len(values):
        return matrix.top @ (values / matrix.bottom.diagonal()[:, None])
    return matrix.top @ splu(matrix.bottom.tocsc()).solve(values)


def _banded_order(matrix: Quotient) -> np.ndarray:
    """An order of elimination with little fill."""
    pattern = abs(matrix.top) + abs(matrix.bottom)
    return csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=False) if pattern.nnz else np.zeros(0, int)


@dataclass(frozen=True)
class Marginal:
    """V = R + ZGZ'. `sets` numbers the effects that G relates, in an order that is good for elimination."""

    R: Quotient
    Z: sparse.csr_array
    G: Quotient
    sets: np.ndarray

    def on(self, rows: np.ndarray) -> "Marginal":
        """On the rows of whole clusters."""
        Z = self.Z[rows]
        effects = np.flatnonzero(np.isin(self.sets, self.sets[Z.indices]))
        return Marginal(self.R.on(rows), Z[:, effects], self.G.on(effects), self.sets[effects])

    def times(self, values: np.ndarray) -> np.ndarray:
        """V times (rows, k) values."""
        return _times(self.R, values) + self.Z @ _times(self.G, self.Z.T @ values)

    def solvers(self) -> Callable[[complex], Callable[[np.ndarray], np.ndarray]]:
        """For a shift z, the product with the inverse of V + zI. The unknowns of the sparse system are the
        solution x and Z'x, each divided by the bottom of its quotient."""
        (top, bottom), count = self.R, self.Z.shape[0]
        system = sparse.block_array([[top, self.Z @ self.G.top], [self.Z.T @ bottom, -self.G.bottom]]).tocsr()
        change = sparse.block_diag([bottom, sparse.csr_array(self.G.top.shape)], "csr")
        effects = _banded_order(self.G)
        order = np.append(_banded_order(self.R), count + effects[np.argsort(self.sets[effects], stable=True)])
        system, change = (matrix[order][:, order].tocsc() for matrix in (system, change))
        places = np.argsort(order)[:count]

        def solver(shift: complex) -> Callable[[np.ndarray], np.ndarray]:
            # The system is quasi-definite and needs no pivoting, which would fill it in.
            factor = splu(system + shift * change, "NATURAL", 0.0, options={"SymmetricMode": True})

            def solve(values: np.ndarray) -> np.ndarray:
                right = np.zeros((len(order), values.shape[1]), type(shift))
                right[places] = values
                return bottom @ factor.solve(right)[places]

            return solve

        return solver


class LinearModel(NamedTuple):
    """The whitened columns (rows, columns), the marginal residuals, and the covariance of the response."""

    X: np.ndarray
    residuals: np.ndarray
    V: Marginal


def _by_level(values: np.ndarray, codes: np.ndarray, levels: int) -> sparse.csr_array:
    return sparse.csr_array((values, (np.arange(len(codes)), codes)), (len(codes), levels))


def _marginal(fit: Fitted, variances: np.ndarray, scale: np.ndarray) -> Marginal:
    """For the residuals' variances, with each row of the response multiplied by its `scale`."""
    model, sd = fit.model, scale * np.sqrt(variances)
    R, parts = Quotient.of(sparse.eye_array(model.rows)), []
    if (series := model.series) is not None:
        R, shared = series.in_sparse_form(fit.estimates.delta[model.kappa_span])
        if shared:
            count = series.codes.max() + 1
            parts.append((_by_level(sd, series.codes, count), Quotient.of(shared * sparse.eye_array(count))))
    for factor, root in zip(
        model.factors, np.split(fit.estimates.root, np.cumsum(model.widths)), strict=False
    ):
        G = Quotient.of(sparse.eye_array(factor.levels))
        if isinstance(known := fit.known.get(factor.name), FullKnown):
            G = Quotient.of(np.asarray(known.matrix))
        elif known is not None:
            G = Quotient.of_inverse(known.sparse_precision())
        for column in np.linalg.qr(root.T, "r") @ np.hstack(factor.terms).T:
            if column.any():
                parts.append((_by_level(scale * column, factor.codes, G.top.shape[0]), G))
    # Finer factors are eliminated first.
    parts.sort(key=lambda part: -part[0].shape[1])
    parts.append((sparse.csr_array((model.rows, 0)), Quotient.of(np.zeros((0, 0)))))
    G = Quotient(*(sparse.block_diag([own[side] for _, own in parts], "csr") for side in (0, 1)))
    Z = sparse.hstack([own for own, _ in parts], "csr")
    Z.eliminate_zeros()
    return Marginal(R.scaled(sd), Z, G, csgraph.connected_components(abs(G.top) + abs(G.bottom), False)[1])


def _glm(fit: Fitted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes of the means, the residuals and their variances, all on the scale of the response."""
    frame, family = fit.model.frame, fit.distribution
    assert frame.y is not None
    trials = 1.0 if frame.trials is None else frame.trials
    with engine_settings():
        variances = np.asarray(family.row_variance(fit.mean, np.asarray(fit.row_dispersion), trials))
    variances = np.maximum(variances, 1e-100) / (1.0 if frame.weights is None else frame.weights)
    return family.transform.host_slope(fit.eta), frame.y / trials - fit.mean, variances


def linear_model(fit: Fitted) -> LinearModel:
    """A linear fit's own model, a GLM's on the scale of the response, or a linearised fit's last one."""
    model, frame, residuals = fit.model, fit.model.frame, None
    X, is_glm = frame.whitened_columns().T, isinstance(model.distribution, _EXPONENTIAL) and not model.factors
    if is_glm and not model.distribution.linear and model.series is None:
        slopes, residuals, variances = _glm(fit)
        X = X * slopes[:, None]
    elif fit.uncertainty in (Uncertainty.EXACT, Uncertainty.WORKING):
        known = model.series and model.series.variances
        variances = (1.0 if known is None else known) / np.maximum(row_weights(fit), 1e-100)
        if fit.uncertainty is Uncertainty.EXACT:
            residuals = frame.y - next(iter(fit.on_rows(model.own_rows(()), ())[0].values()))
    elif isinstance(model.distribution, _EXPONENTIAL):
        raise InputError(
            f"CR2 corrects the residuals of a linear model, and a mixed model fitted by {fit.method.name} "
            f"solves none. Refit with method='pql', which does. {_INSTEAD}"
        )
    else:
        raise InputError(
            "CR2 corrects the residuals of a linear model, and none stands behind a fit of this kind "
            f"({fit.family}: not one exponential family with one linear predictor). {_INSTEAD}"
        )
    # The correction depends on how rows are scaled against each other, and must not on a response's unit.
    scale = np.concatenate(
        [np.full(at.stop - at.start, np.median(variances[at]) ** -0.5) for at in model.row_spans]
    )
    V = _marginal(fit, variances, scale)
    residuals = V.times((row_scores(fit) / scale)[:, None])[:, 0] if residuals is None else scale * residuals
    return LinearModel(X * scale[:, None], residuals, V)
