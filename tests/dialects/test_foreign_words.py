"""R's and statsmodels' words get an error with our spelling, wherever they are used."""

import copy
import inspect
import pickle

import pytest

import jglmm
from jglmm.dialects import words
from jglmm.models.outliers.influence import Influence
from jglmm.models.outliers.path import OutlierPath

SLEEP, FORMULA = jglmm.datasets.load("sleepstudy"), "Reaction ~ Days + (1 | Subject)"
PUBLIC = [getattr(jglmm, name) for name in jglmm.__all__]
FUNCTIONS = [each for each in PUBLIC if inspect.isfunction(each) and each is not jglmm.enable_cache]
KINDS = [each for each in PUBLIC if inspect.isclass(each) and each is not jglmm.Family]
METHODS = [
    member
    for kind in (*KINDS, Influence, OutlierPath)
    for name, member in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_") and kind is not jglmm.Relationships
]


@pytest.fixture(scope="module")
def fit():
    return jglmm.fit(FORMULA, SLEEP)


@pytest.mark.parametrize("function", [*FUNCTIONS, *METHODS, jglmm.core.estimate], ids=lambda f: f.__name__)
def test_every_entry_point_answers_with_both_kinds_of_error(fit, function):
    with pytest.raises(
        TypeError, match=r"no option 'ziformula'\. .*(zero_inflation=|nothing of that kind)"
    ) as caught:
        function(fit, None, ziformula="~ 1")
    assert isinstance(caught.value, jglmm.InputError)


@pytest.mark.parametrize(
    ("function", "options", "advice"),
    [
        (jglmm.fit, {"REML": False}, "Write reml=."),
        (jglmm.fit, {"nAGQ": 9}, "method='agq', nodes="),
        (jglmm.fit_many, {"dispformula": "~ x"}, "dispersion='~ x'"),
        (jglmm.fit, {"groups": "Subject"}, "(1 | group)"),
        (jglmm.mixture, {"groups": "Subject"}, "Write group=."),
        (jglmm.mixture, {"REML": True}, "nothing of that kind"),
        (jglmm.correlation_test, {"REML": False}, "Write reml=."),
        (jglmm.correlation_tests, {"random": "~ 1 | g"}, "(1 | group)"),
        (jglmm.power, {"nsim": 10}, "Write n=."),
        (jglmm.fit, {"na.action": "na.omit"}, "missing='drop'"),
        (jglmm.fit, {"optimiser": None}, "Did you mean 'optimizer'?"),
        (jglmm.fit, {"family": "nbinom2"}, "family='negbin'"),
        (jglmm.bayes, {"family": "negative.binomial(2)"}, "family='negbin'"),
        (jglmm.select, {"family": "binomial(link='probit')"}, "link as link="),
        (jglmm.design, {"family": "compois"}, "not built in"),
        (jglmm.fit, {"ziformula": "~ 1"}, "zero_inflation='~ 1'"),
        (jglmm.fit, {"family": "truncated_nbinom2"}, "family='truncated_negbin'"),
        (jglmm.fit, {"family": "ziGamma"}, "A hurdle is zero_inflation="),
        (jglmm.fit, {"family": "t_family"}, "family='student'"),
        (jglmm.fit, {"method": "ML"}, "reml=False for ML"),
        (jglmm.fit, {"method": "Laplace"}, "Write method='laplace'."),
        (jglmm.fit, {"optimizer": "bobyqa"}, "Leave it out"),
        (jglmm.fit, {"correlation": "corAR1(form = ~ Days | Subject)"}, "correlation='ar1(time | group)'"),
        (jglmm.fit, {"weights": "varIdent(form = ~ 1 | Subject)"}, "dispersion='~ group'"),
    ],
)
def test_the_advice_suits_the_function(function, options, advice):
    with pytest.raises(jglmm.InputError) as caught:
        function(FORMULA, SLEEP, **options)
    assert advice in str(caught.value)


@pytest.mark.parametrize(
    ("method", "options", "advice"),
    [
        ("predict", {"newdata": SLEEP}, "Write data=."),
        ("predict", {"re_form": None}, "random=False"),
        ("predict", {"type": "link"}, "scale='link'"),
        ("residuals", {"type": "pearson"}, "Write kind=."),
        ("emmeans", {"specs": "Days"}, "Write factors=."),
        ("confint", {"method": "boot"}, "method='bootstrap'"),
        ("anova", {"ddf": "Kenward-Roger"}, "Write ddf='kenward_roger'."),
        ("anova", {"type": "sequential"}, "sequential is 1"),
        ("emmeans", {"factors": "pairwise ~ Days"}, "pairwise=True"),
        ("r2", {"tolerance": 1}, "It takes no arguments."),
    ],
)
def test_the_advice_suits_the_method(fit, method, options, advice):
    with pytest.raises(jglmm.InputError) as caught:
        getattr(fit, method)(**options)
    assert advice in str(caught.value)


def test_a_method_that_passes_its_options_on_answers_too():
    joint = jglmm.fit([FORMULA, "log(Reaction) ~ Days"], SLEEP)
    with pytest.raises(jglmm.InputError, match="Write ddf="):
        joint.emmeans("Days", lmer_df="asymptotic")


def test_a_family_of_statsmodels_gets_its_name():
    families = pytest.importorskip("statsmodels.genmod.families")
    with pytest.raises(jglmm.InputError, match="Write family='poisson'"):
        jglmm.fit(FORMULA, SLEEP, families.Poisson())


def test_foreign_members_and_functions_get_ours(fit):
    with pytest.raises(AttributeError, match=r"'fe_params'\. Use \.coef"):
        _ = fit.fe_params
    with pytest.raises(AttributeError, match=r"'lmer'\. Use jglmm\.fit"):
        _ = jglmm.lmer
    with pytest.raises(AttributeError, match=r"no attribute 'nothing'$"):
        _ = fit.nothing


def test_other_errors_copies_and_pickles_are_left_alone(fit):
    with pytest.raises(TypeError, match="missing 1 required positional") as caught:
        jglmm.fit(FORMULA)
    assert type(caught.value) is TypeError
    assert pickle.loads(pickle.dumps(jglmm.fit)) is jglmm.fit
    assert copy.copy(fit).loglik == fit.loglik


def test_the_tables_name_only_what_exists():
    options = {name for each in (*FUNCTIONS, *METHODS) for name in inspect.signature(each).parameters}
    assert {needed for _, needed, _ in words.KEYWORDS} | set(words.VALUES) <= {"", *options}
    assert all(hasattr(jglmm.Fit, ours.partition("(")[0]) for ours in words.MEMBERS.values())
