"""Designs that are neither nested nor densely crossed, at any size.

Each gives a table with a covariate x and a response y. The reference log-likelihoods depend on the order of
the draws.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

Groups = dict[str, tuple[np.ndarray, float]]  # by factor: each row's level, and the SD of the intercepts


def _table(
    rng: np.random.Generator, family: str, groups: Groups, noise: float = 1.0, shift: np.ndarray | float = 0.0
) -> pd.DataFrame:
    frame = pd.DataFrame({name: pd.Categorical(level) for name, (level, _) in groups.items()})
    frame["x"] = rng.standard_normal(len(frame))
    predictor = 0.3 + 0.5 * frame["x"].to_numpy() + shift
    for level, sd in groups.values():
        predictor += sd * rng.standard_normal(level.max() + 1)[level]
    if family == "binomial":
        return frame.assign(y=rng.binomial(1, expit(predictor)))
    return frame.assign(y=predictor + noise * rng.standard_normal(len(frame)))


@dataclass(frozen=True)
class Repeated:
    """Every subject is measured in each cell of a 3 × 4 design."""

    subjects: int

    def draw(self, family: str) -> pd.DataFrame:
        subject, A, B = np.indices((self.subjects, 3, 4)).reshape(3, -1)
        groups = {"s": (subject, 1.0), "sA": (3 * subject + A, 0.5), "sB": (4 * subject + B, 0.5)}
        return _table(np.random.default_rng(1), family, groups).assign(
            A=pd.Categorical(A), B=pd.Categorical(B)
        )


@dataclass(frozen=True)
class Schools:
    """100 pupils a school have one of four teachers in each of four years. Each year 5% move next door."""

    schools: int

    def draw(self, family: str) -> pd.DataFrame:
        rng = np.random.default_rng(2)
        pupil, year = np.indices((100 * self.schools, 4))
        moved = rng.choice([-1, 0, 1], pupil.shape, p=[0.025, 0.95, 0.025]).cumsum(1)
        school = (pupil // 100 + moved) % self.schools
        teacher = 16 * school + 4 * year + rng.integers(4, size=pupil.shape)
        groups = {"pupil": (pupil, 1.0), "teacher": (teacher, 0.5), "school": (school, 0.4)}
        return _table(rng, family, {name: (level.ravel(), sd) for name, (level, sd) in groups.items()})


@dataclass(frozen=True)
class WorkerFirm:
    """Ten workers a firm, for five years. Each year 3% move, by at most three places in a ring of firms."""

    firms: int

    def draw(self, family: str) -> pd.DataFrame:
        rng = np.random.default_rng(7)
        worker = np.indices((10 * self.firms, 5))[0]
        sizes = rng.lognormal(size=self.firms)
        moved = ((rng.random(worker.shape) < 0.03) * rng.integers(-3, 4, worker.shape)).cumsum(1)
        firm = (rng.choice(self.firms, len(worker), p=sizes / sizes.sum())[:, None] + moved) % self.firms
        return _table(rng, family, {"worker": (worker.ravel(), 1.0), "firm": (firm.ravel(), 0.6)}, noise=0.3)


@dataclass(frozen=True)
class Crossed:
    """Factors f0, f1 and so on, all crossed at random."""

    levels: tuple[int, ...]
    rows: int = 30_000

    def draw(self, family: str) -> pd.DataFrame:
        rng = np.random.default_rng(0)
        drawn = [rng.integers(count, size=self.rows) for count in self.levels]
        return _table(rng, family, {f"f{index}": (level, 0.5) for index, level in enumerate(drawn)})


@dataclass(frozen=True)
class Diary:
    """Ten prompts a day for two weeks, with an AR(1) residual that runs on from day to day."""

    subjects: int

    def draw(self, family: str) -> pd.DataFrame:
        rng = np.random.default_rng(8)
        residual = lfilter([0.6], [1, -0.8], rng.standard_normal((self.subjects, 140))).ravel()
        subject, time = np.indices((self.subjects, 140)).reshape(2, -1)
        groups = {"s": (subject, 0.7), "day": (14 * subject + time // 10, 0.7)}
        return _table(rng, family, groups, noise=0.0, shift=residual).assign(t=time)


Design = Repeated | Schools | WorkerFirm | Crossed | Diary
