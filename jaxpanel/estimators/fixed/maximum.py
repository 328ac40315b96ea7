"""Maximising the likelihood over the parameters and every absorbed effect.

With one term that is the driver's work on the concentrated likelihood. Crossed effects join the
parameters in Newton's method, while the units' own stay concentrated out.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpanel.engine.coordinates import Coordinates
from jaxpanel.engine.driver import Settings, first_guess, fit_likelihood, solve, to_fit
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import UnitScores
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.estimators.fixed.rows import EffectProfile, RowTerms, along_profile
from jaxpanel.estimators.fixed.search import LONGEST_STEP
from jaxpanel.families.parameters import to_raw, unflatten
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.numerics.implicit import computed, stop_gradient
from jaxpanel.numerics.linalg import gram
from jaxpanel.numerics.newton import Eliminated, Expansion, Solution, maximize, newton_step
from jaxpanel.numerics.status import Status

# Each solution cuts its residual by this much. The Jacobian starts from the last one, so it ends
# up far more accurate.
_TOLERANCE = 1e-4


class EffectValues(NamedTuple):
    """The units' effects, as a state for each batch, and the crossed effects if there are any."""

    units: list[Array]
    crossed: Array = None

    @classmethod
    def of(cls, fit: Fit) -> "EffectValues":
        return cls(fit.states, fit.crossed)

    @classmethod
    def unknown(cls, likelihood: Concentrated, panel: AbsorbedPanel) -> "EffectValues":
        states = panel.batches.initial_states(likelihood)
        return cls(states, np.zeros(panel.absorber.crossed.size) if panel.is_crossed else None)


class _Last(NamedTuple):
    """What an expansion leaves for the next, and for the scores."""

    states: list[Array]
    jacobian: Array
    first: Array
    limit: Array = 0.0  # on how far a step in the crossed effects may move a row


def fit_panel(
    likelihood: Concentrated, panel: AbsorbedPanel, settings: Settings, start: Array = None
) -> Fit:
    """The maximum, with the scores that the panel asks for."""
    batches = panel.batches
    if start is None and not panel.is_crossed:
        fit = fit_likelihood(likelihood, batches, settings)
    else:
        start = first_guess(*stop_gradient((likelihood, batches))) if start is None else start
        fit = refit(likelihood, panel, start, EffectValues.unknown(likelihood, panel), settings)
    if panel.is_crossed or not panel.by_row:
        return fit
    slopes, ancillary = fit.raw[: len(panel.X)], fit.raw[len(panel.X) :]
    rows = RowTerms.at(likelihood, panel, panel.eta(slopes), ancillary, fit.states)
    last = _Last(fit.states, EffectProfile.of(panel, rows).jacobian, rows.first)
    return fit.replace(units=_scores(panel, last))


def refit(
    likelihood: Concentrated,
    panel: AbsorbedPanel,
    start: Array,
    effects: EffectValues,
    settings: Settings,
) -> Fit:
    """The maximum from a start nearby."""
    if not panel.is_crossed:
        return solve(likelihood, panel.batches, start, settings, effects.units)
    coordinates = Coordinates(stop_gradient(panel.batches.basis), likelihood.ancillary)
    limits, start = coordinates.max_step, stop_gradient(start)
    found = _solve(likelihood, panel, start, effects, settings, coordinates.free, limits)
    return to_fit(likelihood, panel.batches, found, _scores(panel, found.point.aux))


def rows_at(
    likelihood: Concentrated, panel: AbsorbedPanel, theta: Array, start: EffectValues
) -> tuple[RowTerms, EffectValues]:
    """The expected terms, with every effect refitted at `theta`; NaN if that fails.

    `theta` is the slopes, then the ancillary parameters on their natural scale.
    """
    xp, count, declared = panel.xp, len(panel.X), likelihood.ancillary
    eta, own, (states, crossed) = panel.eta(theta[:count]), theta[count:], start
    if panel.is_crossed:
        raw, held = to_raw(declared, unflatten(declared, own)), np.zeros(len(own), bool)
        bare = panel.with_columns(panel.X[:0])._replace(offset=eta)
        found = _solve(likelihood, bare, raw, start, Settings(), held, np.ones(len(own)))
        crossed = xp.where(found.status == Status.CONVERGED, found.x[len(own) :], np.nan)
        eta, states = panel.absorber.crossed.add_to(eta, crossed), found.point.aux.states
    rows = RowTerms.at(likelihood, panel, eta, own, states, expected=True)
    return rows, EffectValues(rows.effects, crossed)


def profile_value(likelihood: Concentrated, panel: AbsorbedPanel, theta: Array) -> Array:
    """The log-likelihood with every effect at its best."""
    return rows_at(likelihood, panel, theta, EffectValues.unknown(likelihood, panel))[0].value


def _solve(
    likelihood: Concentrated,
    panel: AbsorbedPanel,
    raw: Array,
    effects: EffectValues,
    settings: Settings,
    free: Array,
    max_step: np.ndarray,
) -> Solution:
    """Newton's method in `raw` and the crossed effects. The result is differentiable."""
    xp, count = panel.xp, panel.absorber.crossed.size
    still, data, start, (states, crossed) = stop_gradient((likelihood, panel, raw, effects))
    first = np.zeros((1 + len(raw) - len(panel.X), len(panel.weights)))
    scales = [xp.max(still.family.index_scale(batch.data.y)) for batch in data.batches.local]
    limit = LONGEST_STEP * xp.max(xp.asarray(scales))
    found = maximize(
        lambda x, last: _expand(still, data, x, last),
        xp.concatenate([start, crossed]),
        _Last(list(states), np.zeros((len(raw), panel.absorber.size)), first, limit),
        free=free,
        max_step=np.pad(max_step, (0, count), constant_values=np.inf),
        max_iterations=settings.max_iterations,
        # A last step of d standard errors leaves the information off by at most d/√rows.
        enough=xp.minimum((1e-7 * data.batches.rows) ** 2, 1e-8 * data.batches.rows),
        scale=data.batches.scale,
        eliminated=count,
    )
    held = xp.concatenate([xp.where(free, found.x[: len(raw)], raw), found.x[len(raw) :]])
    return computed(_follow, found, (likelihood, panel, found._replace(x=held), free))


def _follow(args: PyTree) -> Solution:
    """From the maximum, two Newton steps have the maximiser's first three derivatives."""
    likelihood, panel, found, free = args

    def advance(_: Array, last: Solution) -> Solution:
        x = last.x + last.step
        point = _expand(likelihood, panel, x, last.point.aux)
        step, inverse, _ = newton_step(point, free)
        return last._replace(x=x, point=point, inverse=inverse, step=step)

    return jax.lax.fori_loop(0, 3, advance, found._replace(step=0 * found.step))


def _expand(likelihood: Concentrated, panel: AbsorbedPanel, x: Array, last: _Last) -> Expansion:
    xp, absorber, count = panel.xp, panel.absorber, len(last.jacobian)
    slopes, own, crossed = x[: len(panel.X)], x[len(panel.X) : count], x[count:]
    eta = absorber.crossed.add_to(panel.eta(slopes), crossed)
    rows = RowTerms.at(likelihood, panel, eta, own, last.states)
    profile = EffectProfile.of(panel, rows, last.jacobian, _TOLERANCE)
    _, hessian, jacobian, _, gradient, step, status = profile

    # A level with few rows could jump to where the likelihood is flat, at little cost to the total.
    still, moves, limit = stop_gradient((absorber, step, last.limit))
    reach = still.reach(moves, panel.weights > 0, limit)
    status = xp.where((reach > limit) & (status == 0), Status.SINGULAR, status)

    units = absorber.size - len(crossed)
    direct = profile.direct + gram(jacobian[:, :units], gradient[None, :units])[:, 0]
    rest = step[units:] * limit / xp.maximum(reach, limit)
    return Expansion(
        rows.value,
        xp.concatenate([direct, gradient[units:]]),
        Eliminated(hessian, jacobian[:, units:], rest, status),
        _Last(rows.effects, jacobian, rows.first, limit),
    )


def _scores(panel: AbsorbedPanel, last: _Last) -> list[UnitScores]:
    scores = along_profile(panel, last.jacobian, last.first)
    return list(map(UnitScores, panel.reported(scores), last.states))
