"""The two sets of problems, each with its packages and its referee."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.hard_fits import family_problems, family_referee, problems, referee
from benchmarks.hard_fits.problems import Kind, Problem
from benchmarks.hard_fits.worker import Answer


class Study(NamedTuple):
    kinds: list[Kind]
    problem: Callable[[int], Problem]
    loglik: Callable[[Problem, Answer], float]
    packages: tuple[str, ...]
    supports: Callable[[str, Kind], bool]

    def kind(self, number: int) -> Kind:
        return self.kinds[number % len(self.kinds)]


def _supports_classic(package: str, kind: Kind) -> bool:
    if package == "lme4":
        return kind.family not in ("exponential", "genpoisson", "beta")
    if package == "glmm":
        other_link = kind[:2] in (("gaussian", "log"), ("poisson", "identity"))
        return (
            kind.family not in ("genpoisson", "beta") and not other_link and kind.structure != "uncorrelated"
        )
    return True


def _supports_family(package: str, kind: Kind) -> bool:
    return package == "jglmm" or (package == "ordinal") == (kind.family == "ordinal")


CLASSIC = Study(
    problems.KINDS, problems.problem, referee.loglik, ("jglmm", "lme4", "glmmTMB", "glmm"), _supports_classic
)
FAMILIES = Study(
    family_problems.KINDS,
    family_problems.problem,
    family_referee.loglik,
    ("jglmm", "glmmTMB", "ordinal"),
    _supports_family,
)
STUDIES = {"classic": CLASSIC, "families": FAMILIES}
