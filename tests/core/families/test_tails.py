"""The families of skewed, truncated and inflated responses, against textbook formulas in 90 digits."""

import functools
import itertools
import math
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jglmm.core.families.registry import FAMILIES
from jglmm.core.families.wrappers import RandomDispersion, ZeroInflated
from jglmm.core.runtime.programs import run

PI = Decimal("3.14159265358979323846264338327950288419716939937510582097494459230781640628620899862803")
HALF = Decimal("0.5")


@functools.cache
def lgamma(x):
    """Stirling's series at x + 200, where six terms leave a smooth error below 1e-31."""
    product, x = math.prod(x + k for k in range(200)), x + 200
    terms = [(1, 12), (-1, 360), (1, 1260), (-1, 1680), (1, 1188), (-691, 360360)]
    series = sum(a / (b * x ** (2 * k + 1)) for k, (a, b) in enumerate(terms))
    return (x - HALF) * x.ln() - x + ((2 * PI).sqrt() / product).ln() + series


def negbin(y, size, p):
    return lgamma(y + size) - lgamma(size) - lgamma(y + 1) + size * p.ln() + y * (1 - p).ln()


def betabinomial(y, mu, phi, n):
    def lbeta(a, b):
        return lgamma(a) + lgamma(b) - lgamma(a + b)

    a, b = mu * phi, (1 - mu) * phi
    return lbeta(y + a, n - y + b) - lbeta(a, b) - lbeta(y + 1, n - y + 1) - (n + 1).ln()


def student(y, mu, phi, df):
    constant = lgamma((df + 1) / 2) - lgamma(df / 2) - (df * PI * phi).ln() / 2
    return constant - (df + 1) / 2 * (1 + (y - mu) ** 2 / (df * phi)).ln()


def lognormal(y, mu, sd, _):
    v = (1 + (sd / mu) ** 2).ln()
    return -(((y / mu).ln() + v / 2) ** 2) / (2 * v) - (2 * PI * v * y * y).ln() / 2


def tweedie(y, mu, phi, p):
    """Poisson probabilities times gamma densities, outward from the largest term."""
    rate, shape, scale = mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1)
    if y == 0:
        return -rate
    slope, peak = rate.ln() + shape * (y / scale).ln(), max(int(y ** (2 - p) / (phi * (2 - p))), 1)
    terms = []
    for counts in (itertools.count(peak), range(peak - 1, 0, -1)):
        for j in counts:
            terms.append(j * slope - lgamma(Decimal(j + 1)) - lgamma(j * shape))
            if terms[-1] < terms[0] - 50:
                break
    return sum((t - max(terms)).exp() for t in terms).ln() + max(terms) - rate - y / scale - y.ln()


def inflated(y, mu, theta, logit):
    own, share = negbin(y, theta, theta / (theta + mu)), 1 / (1 + (-logit).exp())
    return (share + (1 - share) * own.exp()).ln() if y == 0 else (1 - share).ln() + own


def grid(*axes):
    return list(itertools.product(*axes))


COUNTS, MEANS, SCALES = [1, 3, 1e6], [1e-14, 0.04, 2.5, 1e7], [1e-12, 0.7, 1e12]
AMOUNTS = [1e-9, 1.3, 1e8]
POWERS = [1.0011, 1.05, 1.5, 1.9]
# The family, its density, and rows of y, mean, dispersion and a further value: trials, shape or logit.
CASES = {
    "truncated_poisson": (
        lambda y, mu, *_: y * mu.ln() - mu - lgamma(y + 1) - (1 - (-mu).exp()).ln(),
        grid(COUNTS, [*MEANS, 0.06, 1e6], [1], [0]),
    ),
    "truncated_negbin": (
        lambda y, mu, k, _: negbin(y, k, k / (k + mu)) - (1 - (k / (k + mu)) ** k).ln(),
        grid(COUNTS, MEANS, SCALES, [0]),
    ),
    "nbinom1": (
        lambda y, mu, phi, _: negbin(y, mu / phi, 1 / (1 + phi)),
        grid([0, *COUNTS], MEANS, [*SCALES, 0.009], [0]),
    ),
    "betabinomial": (betabinomial, grid([0, 2, 7], [1e-12, 0.3, 1 - 2**-30], SCALES, [7, 1e6])),
    "student": (student, grid([-1e9, 0.3, 2], [0.25], SCALES, [0.05, 4, 300, 1e12])),
    "lognormal": (lognormal, grid(AMOUNTS, MEANS, SCALES, [0])),
    "inverse_gaussian": (
        lambda y, mu, phi, _: -((y - mu) ** 2) / (2 * phi * mu * mu * y) - (2 * PI * phi * y**3).ln() / 2,
        grid(AMOUNTS, MEANS, SCALES, [0]),
    ),
    "tweedie": (
        tweedie,
        grid([0, 1e-30, 1.3], [1e-6, 2], [0.8, 1e6], POWERS)
        + grid([9], [8], [0.03], POWERS)
        + [
            (1e5, 9e4, 3, 1.5),
            (2, 3, 7, 1.999),
            (2, 3, 6.5, 1.999),
            (160, 160, 1, 1.011),
            (1e4, 1e4, 2, 1.0011),
        ],
    ),
    "inflated": (inflated, grid([0, 3], MEANS, [0.7, 1e12], [-60, -0.5, 40])),
}


def family_of(name):
    return ZeroInflated.of(FAMILIES["negbin"]) if name == "inflated" else FAMILIES[name]


def given(family, further):
    """The family with its shape, or its logit, at this value without bounds."""
    return family.given(**dict.fromkeys([*(shape.name for shape in family.shapes), "zero"], further))


def derivatives(name, order, y, eta, log_dispersion, further, direction):
    """The log-density, and its derivatives along a direction in η, the log dispersion and the shape."""

    def density(t):
        moved = jnp.stack([eta, log_dispersion, further]) + direction[:, None] * t
        family, dispersion = given(family_of(name), moved[2]), jnp.exp(moved[1])
        trials = further if name == "betabinomial" else None
        return (
            family.kernel(y, moved[0], dispersion, trials) + family.normaliser(y, dispersion, trials, 1.0),
        )

    def with_next(lower):
        def higher(t):
            values, slopes = jax.jvp(lower, (t,), (jnp.ones(()),))
            return *values, slopes[-1]

        return higher

    return functools.reduce(lambda lower, _: with_next(lower), range(order), density)(jnp.zeros(()))


def coordinates(name, rows):
    family, (y, mean, dispersion, further) = family_of(name), np.array(rows, float).T
    free = family.shapes[0].free(further) if family.shapes else further
    return y, family.transform.host_predictor(mean), np.log(dispersion), free


DIRECTION = np.array([1.0, -0.5, 0.75])


def exactly(name, point, t):
    y, eta, log_dispersion, further = map(Decimal, point)
    eta, log_dispersion = eta + t, log_dispersion - t / 2
    further += 0 if name == "betabinomial" else 3 * t / 4
    if name == "tweedie":
        further = Decimal("1.001") + Decimal("0.999") / (1 + (-further).exp())
    mean = {"student": eta, "betabinomial": 1 / (1 + (-eta).exp())}.get(name) or eta.exp()
    return CASES[name][0](y, mean, log_dispersion.exp(), further.exp() if name == "student" else further)


@pytest.mark.parametrize("name", CASES)
def test_log_densities_far_into_their_tails(name):
    point = coordinates(name, CASES[name][1])
    with localcontext(prec=90):
        expected = [float(exactly(name, row, Decimal(0))) for row in zip(*point, strict=True)]
    (got,) = run(derivatives, *point, DIRECTION, fixed=(name, 0))
    # The logarithm of the factorial of a million is known to 2e-9.
    slack = 1e-11 + 1e-14 * np.maximum(point[0] * family_of(name).discrete, point[3]) * (name != "tweedie")
    assert (np.abs(got - expected) <= slack + 1e-11 * np.abs(expected)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CASES)
def test_four_derivatives_far_into_the_tails(name):
    point, h = coordinates(name, CASES[name][1]), Decimal("1e-8")
    got = np.array(run(derivatives, *point, DIRECTION, fixed=(name, 4)))
    assert np.isfinite(got).all()
    stencils = [(0, -6, 0, 6, 0), (0, 12, -24, 12, 0), (-6, 12, 0, -12, 6), (12, -48, 72, -48, 12)]
    for own, row in zip(got.T, zip(*point, strict=True), strict=True):
        with localcontext(prec=90):
            values = [exactly(name, row, k * h) for k in range(-2, 3)]
            sums = [sum(c * value for c, value in zip(s, values, strict=True)) for s in stencils]
            expected = [float(total / (12 * h ** (k + 1))) for k, total in enumerate(sums)]
        assert_allclose(
            own[1:], expected, rtol=1e-6, atol=1e-6 + 1e-11 * (abs(own[0]) + abs(row[0])), err_msg=str(row)
        )


@pytest.mark.exhaustive
def test_a_tweedie_becomes_the_gamma_with_vanishing_derivatives_in_its_power():
    y, mean, dispersion = np.array(grid([1e-3, 2.0, 1e4], [1.5], [0.01, 1.0, 30.0])).T
    point = y, np.log(mean), np.log(dispersion), np.full(len(y), 35.0)
    value, *slopes = run(derivatives, *point, np.array([0.0, 0, 1]), fixed=("tweedie", 2))
    assert_allclose(value, stats.gamma.logpdf(y, 1 / dispersion, scale=mean * dispersion), 1e-11)
    assert (np.abs(slopes) < 1e-11 * (1 + np.abs(value))).all()


def both_modes(y, parameters):
    def total(parameters):
        family = FAMILIES["tweedie"].given(power=parameters[1])
        return family.normaliser(y, jnp.exp(parameters[0]), None, jnp.ones_like(y)).sum()

    return total(parameters), jax.grad(total)(parameters), jax.jacrev(jax.grad(total))(parameters)


@pytest.mark.exhaustive
def test_the_tweedie_series_has_derivatives_in_reverse_mode():
    y, at, steps = np.array([0.0, 0.1, 3, 4000]), np.array([-0.3, 0.4]), 1e-5 * np.eye(2)
    ahead, behind = ([run(both_modes, y, at + sign * step) for step in steps] for sign in (1, -1))
    for order, got in enumerate(run(both_modes, y, at)[1:]):
        differences = [(a[order] - b[order]) / 2e-5 for a, b in zip(ahead, behind, strict=True)]
        assert_allclose(got, differences, 1e-6)


# Mean, dispersion and further value.
SETTINGS = {
    "truncated_poisson": [(1e-9, 1, 0), (0.7, 1, 0), (30, 1, 0)],
    "truncated_negbin": [(1e-8, 1e-9, 0), (0.3, 0.5, 0), (20, 3, 0), (2, 1e12, 0)],
    "nbinom1": [(0.2, 4, 0), (25, 0.5, 0), (3, 1e-12, 0)],
    "betabinomial": [(0.2, 0.4, 9), (0.7, 30, 400), (0.4, 1e13, 12)],
    "inflated": [(3, 2, -0.5)],
    "student": [(1, 4, 9), (-3, 0.1, 1e12)],
    "lognormal": [(2, 1, 0), (1e6, 1e3, 0)],
    "inverse_gaussian": [(2, 0.3, 0), (5, 1e-7, 0)],
    "tweedie": [(2, 1.5, 1.3), (0.5, 0.6, 1.8), (300, 0.1, 1.5), (3, 1, 1.07), (3, 0.2, 2 - 1e-9)],
}


def setting(name, mean, dispersion, further):
    family = family_of(name)
    free = family.shapes[0].free(further) if family.shapes else further
    return given(family, np.float64(free)), float(further) if name == "betabinomial" else 1.0


@pytest.mark.parametrize(("name", "values"), [(name, each) for name in SETTINGS for each in SETTINGS[name]])
def test_moments_and_distribution_functions_are_those_of_the_density(name, values):
    (family, size), (mean, dispersion) = setting(name, *values), np.array(values[:2], float)
    centre, spread = family.expectation(mean, dispersion), family.row_variance(mean, dispersion, size) ** 0.5
    if family.discrete:
        y, widths = (
            np.minimum(np.arange(1000.0), size if size > 1 else np.inf) + family.truncated,
            np.ones(1000),
        )
        widths[1:] = np.diff(y)
    else:
        # Ten Gauss-Legendre nodes in each of 100 panels, on the log scale where the response is positive.
        nodes, weights = special.roots_legendre(10)
        t = (np.arange(-50, 50)[:, None] + (nodes + 1) / 2).ravel() / 14
        z, widths = spread * np.sinh(t * 1.45), np.tile(weights, 100) / 28 * 1.45 * spread * np.cosh(t * 1.45)
        y = centre + z if family.support == "real" else centre * np.exp(np.clip(z / centre, -200, 6))
        widths = widths if family.support == "real" else widths * y / centre
    point = coordinates(name, [(each, *values) for each in y])
    mass = widths * np.exp(run(derivatives, *point, DIRECTION, fixed=(name, 0))[0])
    zero = family.zero_probability(mean, dispersion, size)
    atom = 0.0 if family.discrete else zero
    assert_allclose(atom + mass.sum(), 1, 1e-8)
    assert_allclose(mass @ y / size, centre, 1e-8)
    assert_allclose(atom * centre**2 + mass @ (y / size - centre) ** 2, spread**2, 1e-6)
    if family.discrete:
        assert_allclose(zero, mass[y == 0].sum(), 1e-9)
        assert_allclose(family.cumulative(y, mean, dispersion, size), mass.cumsum(), 1e-8, 1e-20)
    else:
        t = np.arange(-49, 51) / 14
        z = spread * np.sinh(t * 1.45)
        ends = centre + z if family.support == "real" else centre * np.exp(np.clip(z / centre, -200, 6))
        assert_allclose(
            family.cumulative(ends, mean, dispersion, size), atom + mass.cumsum()[9::10], atol=1e-8
        )


def draws(name, mean, dispersion, further):
    ones = jnp.ones(40_000)
    trials = further * ones if name == "betabinomial" else None
    return given(family_of(name), further).draw(jax.random.key(2), mean * ones, dispersion, trials, ones)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "values"), [(name, each) for name in SETTINGS for each in SETTINGS[name]])
def test_draws_have_the_distribution_function_and_the_mean(name, values):
    (family, size), (mean, dispersion) = setting(name, *values), np.array(values[:2], float)
    sample = run(draws, mean, dispersion, family.bound("zero"), fixed=(name,))
    places = np.quantile(sample, np.linspace(0.005, 0.995, 40), method="nearest")
    gaps = (sample[:, None] <= places).mean(0) - family.cumulative(places, mean, dispersion, size)
    # 1.95 / √n is Kolmogorov's limit at the level 0.001.
    assert np.abs(gaps).max() < 1.95 / len(sample) ** 0.5
    error = (family.row_variance(mean, dispersion, size) / len(sample)) ** 0.5
    assert abs(sample.mean() / size - family.expectation(mean, dispersion)) < 4 * error


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("truncated_poisson", (2.0, 1.0, 0)),
        ("truncated_negbin", (2.0, 0.8, 0)),
        ("student", (2.0, 0.8, 3)),
        ("inverse_gaussian", (2.0, 0.8, 0)),
        ("tweedie", (2.0, 0.8, 1.4)),
    ],
)
@pytest.mark.parametrize("y", [1.0, 5.0])
def test_a_deviance_is_the_distance_from_the_best_mean(name, values, y):
    means = [values[0], *np.geomspace(1e-12, 0.5, 199), *np.linspace(0.505, 5.5, 800)]
    point = coordinates(name, [(y, mean, *values[1:]) for mean in means])
    densities, (family, _) = run(derivatives, *point, DIRECTION, fixed=(name, 0))[0], setting(name, *values)
    half = family.half_deviance(np.array([y]), *values[:2])
    half /= values[1] if family.dispersion.proportional else 1
    assert_allclose(half, densities.max() - densities[0], atol=2e-5)


def wrapped_density(family, y, values):
    family, eta = family.given(**values), jnp.full(len(y), 0.4)
    return 2 * family.kernel(y, eta, 0.5, None) + family.normaliser(y, 0.5, None, jnp.full(len(y), 2.0))


@pytest.mark.parametrize("order", itertools.permutations([ZeroInflated, RandomDispersion]))
def test_a_gamma_hurdle_with_a_random_dispersion(order):
    family = order[0].of(order[1].of(FAMILIES["gamma"]))
    y, values = (
        np.array([0.0, 0.3, 4]),
        {"zero": np.array([-1.0, 0, 2]), "dispersion": np.array([1.0, -2, 0.5])},
    )
    share, phi, mean = (
        special.expit(values["zero"]),
        0.5 * np.exp(values["dispersion"]),
        np.exp(np.full(3, 0.4)),
    )
    amounts, bound = stats.gamma(1 / phi, scale=mean * phi), family.given(**values)
    expected = np.log(np.where(y == 0, share, (1 - share) * amounts.pdf(y)))
    assert_allclose(run(wrapped_density, y, values, fixed=(family,)), 2 * expected)
    assert_allclose(bound.cumulative(y, mean, 0.5, 1.0), share + (1 - share) * amounts.cdf(y))
    assert_allclose(bound.zero_probability(mean, 0.5, 1.0), share)
    assert_allclose(bound.variance(mean, 0.5), (1 - share) * amounts.moment(2) - ((1 - share) * mean) ** 2)
    assert_allclose(bound.conditional.variance(mean, 0.5), amounts.var())
    with pytest.raises(TypeError, match="unhashable"):
        hash(bound)
