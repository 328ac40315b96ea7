"""The bias corrections inside a program, differentiable in the data."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.models.coordinates import Coordinates
from jaxpanel.models.fixed_effects.bias import BiasTerms, bias_terms
from jaxpanel.models.fixed_effects.corrections import (
    JACKKNIVES,
    Analytical,
    Jackknife,
    Uncorrected,
    analytical,
    are_staggered,
    halves,
    lopsided,
    restated,
)
from jaxpanel.models.fixed_effects.partial_effects import column_averages
from jaxpanel.models.model import Fitted, fit_block
from jaxpanel.models.panel import Block
from jaxpanel.numerics.backend import Array, PyTree, select
from jaxpanel.numerics.implicit import computed, frozen, implicit_root, summed
from jaxpanel.numerics.status import Status


class Method(NamedTuple):
    """A correction as data, so that one program can apply several in turn."""

    corrects: Array
    iterates: Array
    jackknifes: Array
    splits: Array

    @classmethod
    def named(cls, name: str | None) -> "Method":
        return cls(name is not None, name == "iterated", name in JACKKNIVES, name == "split-panel")


class Corrected(NamedTuple):
    """A fit, and the slopes and ancillary values at which its variance was evaluated.

    `averages` is the jackknife of the partial effects, if there is one.
    """

    fitted: Fitted
    anchor: Array
    averages: Array | None


def correct(
    fitted: Fitted, whole: Block, method: Method, binary: Array | None, options: dict[str, Any]
) -> Corrected:
    """Correct the maximum `fitted` of the block `whole`; with `binary`, its partial effects too."""
    declared = fitted.likelihood.ancillary
    mle = Uncorrected.of(Coordinates(fitted.basis, declared), fitted.raw, fitted.inverse)
    if method.corrects is False:
        return Corrected(fitted, _params(fitted, mle.theta), None)
    found = _analytical(fitted, mle, method.iterates * options["max_iterations"])
    theta, status, averages = found.theta, found.status, None
    if method.jackknifes is not False:
        *jackknifed, averages = _jackknife(fitted, whole, mle, method, binary, options)
        theta, status = select(method.jackknifes, tuple(jackknifed), (theta, status))
    known = fitted.raw, fitted.inverse, fitted.point.aux.scores
    weights = fitted.block.unit_weights
    raw, inverse, scores = restated(declared, theta, mle.free, found, known, weights)
    status = jnp.where((status == 0) & jnp.isnan(raw).any(), Status.NOT_FINITE, status)
    # Where there is no maximum, its own status and estimates say more.
    applies = method.corrects & (fitted.status == 0)
    raw, inverse, scores, status = select(
        applies, (raw, inverse, scores, status), (*known, fitted.status)
    )
    point = fitted.point._replace(aux=fitted.point.aux._replace(scores=scores))
    corrected = dataclasses.replace(fitted, raw=raw, inverse=inverse, point=point, status=status)
    anchor = jnp.where(applies & (found.status == 0), found.theta, mle.theta)
    return Corrected(corrected, _params(fitted, anchor), averages)


def _params(fitted: Fitted, theta: Array) -> Array:
    width = len(fitted.basis)
    return jnp.concatenate([fitted.basis @ theta[:width], theta[width:]])


def _analytical(fitted: Fitted, mle: Uncorrected, rounds: Array) -> Analytical:
    def terms_at(theta: Array, args: PyTree) -> BiasTerms:
        likelihood, block, start, *_ = args
        return bias_terms((likelihood, theta), block, start)

    def gap(theta: Array, args: PyTree) -> Array:
        *_, mle, rounds = args
        return mle.less_bias(terms_at(jnp.where(rounds > 0, theta, mle.theta), args)) - theta

    args = fitted.likelihood, fitted.block, fitted.point.aux.state, mle, rounds
    likelihood, block, start, still, _ = frozen(args)
    # Traced once, for its shapes and for the loop.
    evaluate = jax.jit(lambda theta, start: bias_terms((likelihood, theta), block, start))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, still.theta, start))
    blank = blank._replace(effects=blank.effects._replace(values=start))
    found = analytical(
        lambda theta, last: evaluate(theta, last.effects.values), still, blank, rounds
    )
    theta = implicit_root(gap, found.theta, args, mle.free)
    terms = computed(lambda both: terms_at(*both), found.terms, (theta, args))
    return Analytical(theta, terms, found.status)


def _jackknife(
    fitted: Fitted,
    whole: Block,
    mle: Uncorrected,
    method: Method,
    binary: Array | None,
    options: dict[str, Any],
) -> tuple[Array, Array, Array | None]:
    """The jackknifed theta, the commonest failure of a subsample, and the partial effects."""

    def term(j: Array, args: PyTree) -> PyTree:
        """Subsample j's share of the result. After the last comes the whole sample."""
        fitted, whole, mle, jackknife, time, binary = args
        likelihood, last = fitted.likelihood, j == jackknife.size
        keep = last | jackknife.keeps(j, time)
        start = mle.restart(likelihood.ancillary)
        part = fit_block(likelihood, fitted.block.keeping(keep), start, **options)
        coordinates = Coordinates(part.basis, likelihood.ancillary)
        theta, share = coordinates.natural(part.raw)[0], jackknife.combine(1.0 * last, 1.0 * ~last)
        lost = (part.status == 0) & jnp.any(mle.free & ~coordinates.free)
        counts = 1.0 * (jnp.where(lost, Status.SINGULAR, part.status) == np.arange(len(Status)))
        if binary is None:
            return share * theta, counts, None
        params = _params(fitted, theta)
        averages, _ = column_averages(likelihood, whole.keeping(keep), params, binary, False)
        return share * theta, counts, share * averages.value

    data = frozen(whole.data)
    time = data.time
    periods = jnp.unique(jnp.where(data.mask, time, np.inf), size=time.size, fill_value=np.inf)
    jackknife = Jackknife(method.splits, periods, jnp.isfinite(periods).sum())
    if method.splits is not False:
        weights = frozen(whole.unit_weights)
        own = method.splits & are_staggered(weights @ lopsided(data, jackknife), weights.sum())
        time = jnp.where(own, halves(data), time)
        odd = jnp.any(data.rows % 2 == 1)
        thirds = jnp.where(odd, np.arange(3.0), np.array([0.0, 2.0, 2.0]))
        thirds = jnp.resize(thirds, jackknife.periods.shape)
        jackknife = select(own, Jackknife(method.splits, thirds, 2 + odd), jackknife)
    count = (method.jackknifes & (fitted.status == 0)) * (jackknife.size + 1)
    theta, counts, averages = summed(term, count, (fitted, whole, mle, jackknife, time, binary))
    status = jnp.argmax(counts.at[Status.CONVERGED].set(0.0))
    values = jnp.where(mle.free, theta, 0.0), averages
    theta, averages = jax.tree.map(lambda v: jnp.where(status == 0, v, np.nan), values)
    return theta, status, averages
