"""What a user's family inherits, and what it does not."""

import jax.numpy as jnp
import numpy as np
import pytest
from panels import make_frame

import jaxpanel as jp
from jaxpanel.families import Gaussian, Logit, NegativeBinomial, Poisson

FRAME = make_frame()


class Squares(jp.Family):
    def log_prob(self, y, eta, ancillary):
        return -((y - eta) ** 2) / 2


class Naive:
    def log_prob(self, y, eta, ancillary):
        chance = 1 - jnp.exp(-jnp.exp(eta))
        return y * jnp.log(chance) + (1 - y) * jnp.log(1 - chance)


class NaiveCloglog(Naive, Logit):
    pass


def test_an_outcome_that_is_a_round_number_is_not_taken_for_a_limit():
    rare = FRAME["id"] == 0
    frame = FRAME.assign(rare=1.0 * rare, v=np.where(rare, 30.0, 25 + FRAME["z"]))
    assert jp.fit(Squares(), "v ~ x + rare", frame).nobs == 500
    assert not Squares().limit_outcomes(np.array([30.0, 1e3, -1e9])).any()


def test_another_density_does_not_inherit_finite_tails():
    class Renamed(Logit):
        support = None

    assert Renamed.finite_tails and Renamed().has_binary_outcome()
    assert not NaiveCloglog.finite_tails and NaiveCloglog().clip_to_finite(50.0) < 7


def test_a_subclass_of_the_poisson_nests_in_the_negative_binomial():
    class Mine(Poisson):
        name = "my Poisson"

    fits = [jp.fit(family, "count ~ x", FRAME) for family in (Mine(), NegativeBinomial())]
    assert jp.lr_test(*fits).statistic == pytest.approx(fits[1].boundary_test().statistic, abs=1e-3)


def test_a_family_can_decline_the_sufficient_sums_by_either_name():
    class Declines(Poisson):
        def sufficient_sums(self):
            return None

    assert Poisson().hoisted() is not None and Declines().hoisted() is None


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_a_bootstrap_from_the_boundary_does_not_depend_on_the_outcomes_units():
    centred = FRAME["z"] - 0.3 * FRAME.groupby("id")["z"].transform("mean")
    options = {"entity": "id", "effects": "random", "left": None, "cov": "bootstrap", "reps": 10}
    small, large = (jp.tobit("v ~ x", FRAME.assign(v=k * centred), **options) for k in (1, 1e9))
    assert small.params["sigma_u"] == 0 and small.cov_type == large.cov_type
    np.testing.assert_allclose(large.std_errors, 1e9 * small.std_errors, rtol=1e-4)


class DoubledIndex(NegativeBinomial):
    def log_prob(self, y, eta, ancillary):
        return super().log_prob(y, 2 * eta, ancillary)


@pytest.mark.parametrize(
    ("family", "formula", "options"),
    [
        (NaiveCloglog(), "y ~ x", {"effects": "conditional"}),
        (DoubledIndex(), "count ~ x", {"effects": "conditional"}),
        (DoubledIndex(), "count ~ x", {"effects": "random", "distribution": "beta"}),
    ],
)
def test_another_density_does_not_inherit_closed_forms(family, formula, options):
    with pytest.raises(jp.OptionError, match="There is no"):
        jp.fit(family, formula, FRAME, entity="id", **options)


def test_a_gaussian_with_a_further_index_has_no_averaged_fit():
    class Heteroscedastic(Gaussian):
        further_indices = no_intercept = ("scale",)

        def log_prob(self, y, eta, ancillary):
            sigma = ancillary["sigma_e"] * jnp.exp(ancillary["scale"])
            return super().log_prob(y, eta, {"sigma_e": sigma})

    options = {"entity": "id", "effects": "averaged", "indices": {"scale": "x"}}
    with pytest.raises(jp.OptionError, match="no population-averaged"):
        jp.fit(Heteroscedastic(), "z ~ x", FRAME, **options)
