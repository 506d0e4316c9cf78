"""The workloads: one data set and one model each, the same for jglmm and its peers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.designs import Crossed, Design, Diary, Repeated, Schools, WorkerFirm

# Read as files, because importing jglmm would add JAX to the memory of a peer's process.
SHIPPED = Path(__file__).resolve().parent.parent / "jglmm" / "datasets" / "data"

SEED = 20
COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
COEFFICIENTS = np.array([0.3, 0.5, -0.4, 0.2, 0.0, 0.1])
EFFECT_SDS = np.array([0.7, 0.4, 0.3, 0.25])
EFFECT_CORRELATION = 0.3


@dataclass(frozen=True)
class Public:
    """A public data set: NAME.csv, as R's `write.csv` gives it."""

    name: str
    factors: tuple[str, ...]
    success: tuple[str, str] | None = None  # the column and the value that make a 0/1 response y

    def path(self, folder: Path | None) -> Path | None:
        candidates = (place / f"{self.name}.csv" for place in (SHIPPED, folder) if place is not None)
        return next((path for path in candidates if path.is_file()), None)

    def read(self, folder: Path | None) -> pd.DataFrame:
        path = self.path(folder)
        if path is None:
            raise FileNotFoundError(f"{self.name}.csv is not shipped: name its folder with --data")
        frame = pd.read_csv(path).astype(dict.fromkeys(self.factors, "category"))
        if self.success:
            column, value = self.success
            frame["y"] = frame[column].eq(value).astype(int)
        return frame


@dataclass(frozen=True)
class Factor:
    """A simulated factor with an intercept, and slopes on the first `width - 1` covariates."""

    name: str
    levels: int
    width: int = 1
    contains: str | None = None  # an earlier factor that is nested in this one

    @property
    def term(self) -> str:
        return f"({' + '.join(['1', *COVARIATES[: self.width - 1]])} | {self.name})"


@dataclass(frozen=True)
class Simulated:
    """Five normal covariates, and factors whose levels have log-normal sizes."""

    rows: int
    factors: tuple[Factor, ...]
    seed: int = SEED
    inflated: bool = False  # about a quarter of the responses are structural zeros, by x1

    def draw(self, family: str) -> pd.DataFrame:
        """The reference log-likelihoods depend on the order of these draws."""
        rng = np.random.default_rng(self.seed)
        X = np.insert(rng.standard_normal((self.rows, len(COVARIATES))), 0, 1.0, axis=1)
        frame = pd.DataFrame(X[:, 1:], columns=COVARIATES)
        predictor = X @ COEFFICIENTS
        for factor in self.factors:
            if factor.contains:
                inner = frame[factor.contains].cat
                index = _assign(rng, len(inner.categories), factor.levels)[inner.codes]
            else:
                index = _assign(rng, self.rows, factor.levels)
            predictor += (X[:, : factor.width] * _effects(rng, factor)[index]).sum(axis=1)
            frame[factor.name] = pd.Categorical(index)
        frame["y"] = _response(rng, predictor, family)
        if self.inflated:
            frame["y"] *= rng.logistic(size=self.rows) > -1.2 + 0.5 * X[:, 1]
        return frame


def _assign(rng: np.random.Generator, count: int, levels: int) -> np.ndarray:
    sizes = rng.lognormal(sigma=0.7, size=levels)
    return rng.choice(levels, size=count, p=sizes / sizes.sum())


def _effects(rng: np.random.Generator, factor: Factor) -> np.ndarray:
    sds = EFFECT_SDS[: factor.width]
    covariance = np.outer(sds, sds) * np.where(np.eye(factor.width), 1.0, EFFECT_CORRELATION)
    return rng.multivariate_normal(np.zeros(factor.width), covariance, factor.levels, method="cholesky")


def tweedie(rng: np.random.Generator, mean: np.ndarray, phi: float, power: float) -> np.ndarray:
    """Sums of a Poisson number of gamma variables."""
    count = rng.poisson(mean ** (2 - power) / (phi * (2 - power)))
    return rng.gamma(count * (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1))


def _response(rng: np.random.Generator, predictor: np.ndarray, family: str) -> np.ndarray:
    match family:
        case "gaussian":
            return predictor + rng.standard_normal(len(predictor))
        case "poisson":
            return rng.poisson(np.exp(predictor))
        case "binomial":
            return rng.binomial(1, 1 / (1 + np.exp(-predictor)))
        case "negbin":
            return rng.poisson(rng.gamma(2.0, np.exp(predictor) / 2.0))
        case "tweedie":
            return tweedie(rng, np.exp(predictor), 1.5, 1.4)
        case "ordinal":
            return 1 + np.digitize(predictor + rng.logistic(size=len(predictor)), [-1.5, -0.3, 0.8, 2.2])
    raise ValueError(f"No simulation for the family {family!r}")


@dataclass(frozen=True)
class Workload:
    formula: str
    family: str
    source: Public | Simulated | Design
    reml: bool = False
    reference: float | None = None  # the maximum of the log-likelihood (REML if `reml`), as peers reach it
    stochastic: bool = False  # the reference is a Monte Carlo estimate
    correlation: str | None = None  # of the residuals; only nlme can be compared
    zero_inflation: str | None = None

    def load(self, folder: Path | None = None) -> pd.DataFrame:
        return self.source.read(folder) if isinstance(self.source, Public) else self.source.draw(self.family)


def simulated(
    rows: int, family: str, *factors: Factor, reference: float | None = None, stochastic: bool = False
) -> Workload:
    """The true model of simulated data: REML if Gaussian, but ML where only GPBoost can be compared."""
    formula = "y ~ " + " + ".join([*COVARIATES, *(factor.term for factor in factors)])
    reml = family == "gaussian" and not stochastic
    return Workload(formula, family, Simulated(rows, factors), reml, reference, stochastic)


def intercepts(
    factors: str,
    family: str,
    design: Design,
    reference: float,
    fixed: str = "x",
    correlation: str | None = None,
) -> Workload:
    formula = " + ".join([f"y ~ {fixed}", *(f"(1 | {factor})" for factor in factors.split())])
    return Workload(formula, family, design, family == "gaussian", reference, correlation=correlation)


# Nested, or so thoroughly crossed that nothing but the largest factor is worth eliminating first.
CLASSIC = {
    "small": Workload(
        "Reaction ~ Days + (1 + Days | Subject)",
        "gaussian",
        Public("sleepstudy", ("Subject",)),
        reml=True,
        reference=-871.81414,
    ),
    "nested": Workload(
        "math ~ year + (1 + year | childid) + (1 + year | schoolid)",
        "gaussian",
        Public("egsingle", ("childid", "schoolid")),
        reml=True,
        reference=-8168.36970,
    ),
    "insteval": Workload(
        "y ~ service * dept + (1 | s) + (1 | d)",
        "gaussian",
        Public("InstEval", ("s", "d", "dept", "service")),
        reml=True,
        reference=-118844.36676,
    ),
    "verbagg": Workload(
        "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
        "binomial",
        Public("VerbAgg", ("id", "item"), success=("r2", "Y")),
        reference=-4075.69986,
    ),
    "maximal": simulated(8_000, "gaussian", Factor("g", 100, 4), Factor("h", 60, 4), reference=-12067.21433),
    "maximal_logit": simulated(
        8_000, "binomial", Factor("g", 100, 4), Factor("h", 60, 4), reference=-4615.72696
    ),
    "long": simulated(1_000_000, "gaussian", Factor("g", 50_000, 2), reference=-1502544.53790),
    "long_logit": simulated(300_000, "binomial", Factor("g", 10_000, 2), reference=-185640.78829),
    "crossed_poisson": simulated(
        100_000, "poisson", Factor("g", 5_000), Factor("h", 500), reference=-159487.52773
    ),
    "huge_crossed": simulated(
        1_000_000, "gaussian", Factor("g", 100_000), Factor("h", 20_000), reference=-1526431, stochastic=True
    ),
}

SPARSE = {
    "repeated": intercepts("s sA sB", "gaussian", Repeated(4000), -79696.69366, "x + A * B"),
    "repeated_logit": intercepts("s sA sB", "binomial", Repeated(700), -5251.60763, "x + A * B"),
    "schools": intercepts("pupil teacher school", "gaussian", Schools(500), -331520.37594),
    "worker_firm": intercepts("worker firm", "gaussian", WorkerFirm(5000), -160144.04223),
}
OTHERS = {
    "six_crossed": intercepts(
        "f0 f1 f2 f3 f4 f5", "binomial", Crossed((3000, 1500, 800, 400, 100, 20)), -18219.20297
    ),
    "diary": intercepts("s day", "gaussian", Diary(1200), -163877.52288, correlation="ar1(t | s)"),
}
WORKLOADS = CLASSIC | SPARSE | OTHERS
