import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln

import jaxpanel as jp
from jaxpanel.families import Logit, NegativeBinomial, Poisson, Probit, Tobit


def family(log_prob, **declared):
    """A family from a function of y, eta and its ancillary parameters."""
    methods = {"log_prob": lambda self, y, eta, ancillary: log_prob(y, eta, **ancillary)}
    return type("Custom", (jp.Family,), methods | declared)()


def cloglog(y, eta):
    return jnp.where(y == 1, jnp.log(-jnp.expm1(-jnp.exp(eta))), -jnp.exp(eta))


def gamma(y, eta, shape):
    rate = shape * jnp.exp(-eta)
    return shape * jnp.log(rate) + (shape - 1) * jnp.log(y) - rate * y - gammaln(shape)


def poisson(y, eta):
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def power(y, eta):
    return eta + jnp.expm1(eta) * jnp.log(y)


SCALE = {"scale": jp.Positive()}


@pytest.mark.parametrize(
    "built_in",
    [
        Logit(),
        Probit(),
        Poisson(),
        Tobit(-1.0, 2.0),
        pytest.param(Tobit(), marks=pytest.mark.slow),
        pytest.param(NegativeBinomial(), marks=pytest.mark.slow),
    ],
)
def test_built_in_families_pass_every_check(built_in):
    report = jp.check_family(built_in)
    assert report.ok, report
    assert report.tidy()["check"].nunique() == 6


@pytest.mark.parametrize(
    ("custom", "outcomes"),
    [
        (family(cloglog), "the values 0, 1."),
        (family(poisson), "counts from 0"),
        (family(lambda y, e: poisson(y, e) - jnp.log(-jnp.expm1(-jnp.exp(e)))), "counts from 1"),
        (family(gamma, ancillary={"shape": jp.Positive(0.4)}), "(0, inf)"),
        (family(power), "(0, 1)"),
        (family(lambda y, e, scale: stats.cauchy.logpdf(y, e, scale), ancillary=SCALE), "(-inf"),
        (family(lambda y, e: stats.norm.logpdf(y, e - 1000, 0.01)), "(-inf, inf)"),
        (family(lambda y, e: Tobit().log_prob(y, e, {"sigma_e": 2.0})), "values 0 and the"),
    ],
)
def test_the_range_of_an_undeclared_outcome_is_found(custom, outcomes):
    report = jp.check_family(custom)
    assert report.ok, report
    assert outcomes in report.notes[0]


def test_a_range_can_be_given():
    capped = family(lambda y, eta: Tobit(None, 3.0).log_prob(y, eta, {"sigma_e": 1.0}))
    assert not jp.check_family(capped).ok
    assert jp.check_family(capped, points=[3], interval=(-np.inf, 3)).ok


def test_large_counts_are_summed_in_full():
    assert jp.check_family(Poisson(), eta=10).ok


def test_a_dropped_constant_fails_the_total_alone():
    report = jp.check_family(
        family(lambda y, eta: -((y - eta) ** 2) / 2), interval=(-np.inf, np.inf)
    )
    assert report.failed == ("total probability",)
    assert report.worst.value == pytest.approx(np.sqrt(2 * np.pi), rel=1e-10)


def test_a_dropped_jacobian_is_not_hidden_by_a_start_of_one():
    slip = family(lambda y, eta, scale: stats.norm.logpdf((y - eta) / scale), ancillary=SCALE)
    assert {"total probability", "mean score"} <= set(jp.check_family(slip).failed)


def test_a_stopped_gradient_fails_the_score_but_not_the_total():
    slip = family(lambda y, eta: poisson(y, eta) + eta / 100 - jax.lax.stop_gradient(eta) / 100)
    assert jp.check_family(slip).failed == ("mean score", "information equality")


def test_a_wrong_second_derivative_fails_the_information_equality_alone():
    @jax.custom_jvp
    def exp(x):
        return jnp.exp(x)

    exp.defjvps(lambda t, _, x: t * (0.99 * jnp.exp(x) + 0.01 * jax.lax.stop_gradient(jnp.exp(x))))
    slip = family(lambda y, eta: y * eta - exp(eta) - gammaln(y + 1), counts=True)
    assert jp.check_family(slip).failed == ("information equality",)


@pytest.mark.parametrize("link", [jax.nn.sigmoid, stats.norm.cdf])
def test_a_naive_log_of_a_probability_fails_in_the_tails_alone(link):
    naive = family(
        lambda y, e: y * jnp.log(link(e)) + (1 - y) * jnp.log(1 - link(e)), support=(0, 1)
    )
    assert jp.check_family(naive).failed == ("finite tails",)
    assert jp.check_family(naive, tails=5).ok


def test_a_wrong_mean_and_a_wrong_sampler():
    class Median(Tobit):
        def mean(self, eta, ancillary):
            return jnp.maximum(eta, 0)

    class Wide(Tobit):
        def sample(self, key, eta, ancillary):
            return super().sample(key, eta, {"sigma_e": 1.1 * ancillary["sigma_e"]})

    assert jp.check_family(Median()).failed == ("mean",)
    assert jp.check_family(Wide()).failed == ("sample",)


def test_a_density_that_is_nowhere_finite_fails():
    assert jp.check_family(family(lambda y, eta: jnp.nan * y)).failed == ("total probability",)


@pytest.mark.parametrize(
    ("candidate", "options", "message"),
    [
        (Logit, {}, "an instance"),
        (family(lambda y, eta: eta if y > 0 else -eta), {}, "jnp.where"),
        (family(lambda y, eta: jnp.stack([y, eta])), {}, "one number"),
        (Tobit(), {"ancillary": {"sigma": 1.0}}, "sigma_e"),
        (Tobit(), {"ancillary": {"sigma_e": -1.0}}, "positive"),
        (Tobit(), {"interval": (1, 0)}, "low < high"),
        (Tobit(), {"eta": []}, "finite numbers"),
    ],
)
def test_refusals(candidate, options, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.check_family(candidate, **options)


@pytest.mark.parametrize("constant", [0.0, 0.01])
def test_a_pole_that_floats_cannot_reach_fails_only_a_wrong_density(constant):
    class Beta(jp.Family):
        further_indices = ("precision",)

        def log_prob(self, y, eta, ancillary):
            a, b = jnp.exp(ancillary["precision"]) * jax.nn.sigmoid(jnp.array([eta, -eta]))
            scale = jax.lax.lgamma(a + b) - jax.lax.lgamma(a) - jax.lax.lgamma(b)
            return constant + scale + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)

    report = jp.check_family(Beta())
    if constant:
        assert "total probability" in report.failed
    else:
        assert report.ok and "too close to an end" in report.notes[1]
