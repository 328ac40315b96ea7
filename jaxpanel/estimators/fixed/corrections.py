"""Correcting the incidental-parameter bias of a maximum, on the host or in a traced program.

The corrections act on `theta`: the working slopes, then the ancillary parameters on their natural
scale. The results are differentiable in the data.
"""

from typing import NamedTuple

import numpy as np

from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import UnitScores
from jaxpanel.errors import OptionError
from jaxpanel.estimators.fixed.bias import Bias
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.maximum import EffectValues, rows_at
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.families.base import Family
from jaxpanel.numerics.backend import Array, PyTree, select, while_loop
from jaxpanel.numerics.implicit import computed, implicit_root, stop_gradient
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.status import Status

JACKKNIVES = ("jackknife", "split-panel")
CORRECTIONS = ("analytical", "iterated", *JACKKNIVES)
#: The iteration stops when its squared step, in standard errors, is below this.
_TOLERANCE = 1e-13


class CorrectionFlags(NamedTuple):
    """A correction as data, so that one program can apply several in turn."""

    corrects: Array
    iterates: Array
    jackknifes: Array
    splits: Array
    bandwidth: Array

    @classmethod
    def named(cls, name: str | None, bandwidth: int = 0) -> "CorrectionFlags":
        kinds = name is not None, name == "iterated", name in JACKKNIVES, name == "split-panel"
        return cls(*kinds, bandwidth)


def check_correctable(family: Family, name: str | None) -> None:
    if family.is_quasi and name in ("analytical", "iterated"):
        raise OptionError(
            f"bias_correction={name!r} takes expectations under the model, but the {family.name} "
            "model gives only a mean. Use 'jackknife' or 'split-panel'."
        )


class _Round(NamedTuple):
    """The bias at `theta`, as the `target` θ̂ − B(theta). `scores` has an entry for each batch."""

    theta: Array
    target: Array
    information: Array
    scores: list[Array]
    effects: EffectValues

    @property
    def distance(self) -> Array:
        return (self.target - self.theta) @ self.information @ (self.target - self.theta)


def correct(
    maximum: Fit,
    panel: AbsorbedPanel,
    method: CorrectionFlags,
    max_iterations: int,
    jackknifed: tuple[Array, Array] | None = None,
) -> tuple[Fit, Array]:
    """The corrected fit, and the parameters at which its information and scores were evaluated.

    `maximum` must be `settled`, and a parameter on its boundary stays there. A jackknife gives its
    theta and status as `jackknifed`, and takes only the variance from the analytical correction.
    """
    if method.corrects is False:
        return maximum, maximum.params
    found, status = _analytical(maximum, panel, method.iterates * max_iterations)
    xp, theta, sound, free = panel.xp, found.theta, status == Status.CONVERGED, maximum.estimated
    if jackknifed is not None:
        theta, status = select(method.jackknifes, jackknifed, (theta, status))

    # Where the analytical correction fails, the variance is that of the maximum.
    forth, back = _rates(maximum)
    inverse, scores = select(
        sound,
        (definite_inverse(found.information, free)[0], found.scores),
        (
            forth @ maximum.inverse @ forth.T,
            [xp.tensordot(back.T, u.scores, 1) for u in maximum.units],
        ),
    )
    weights = panel.by_batch(panel.weights)
    weights = weights if panel.by_row else [batch.unit_weights for batch in panel.batches.local]
    total = sum(own.reshape(len(own), -1).sum(axis=1) for own in scores)
    mean = total / sum(own.sum() for own in weights)
    moved = maximum.at_theta(theta)
    forth, back = _rates(moved)
    units = [
        UnitScores(xp.tensordot(forth.T, own - xp.tensordot(mean, weight, 0), 1), state)
        for own, weight, state in zip(scores, weights, maximum.states, strict=True)
    ]
    status = xp.where((status == 0) & xp.isnan(moved.raw).any(), Status.NOT_FINITE, status)
    moved = moved.replace(inverse=back @ inverse @ back.T, units=units, status=status)
    # Where there is no maximum, its own status and estimates say more.
    applies = method.corrects & maximum.converged
    anchor = xp.where(applies & sound, maximum.at_theta(found.theta).params, maximum.params)
    return select(applies, moved, maximum), anchor


def _rates(fit: Fit) -> tuple[Array, Array]:
    """The Jacobian of theta in `raw`, and its inverse among the estimated entries."""
    forth = fit.working.natural(fit.raw)[1]
    if not fit.likelihood.ancillary:
        return forth, forth
    return forth, definite_inverse(forth.T @ forth, fit.estimated)[0] @ forth.T


def _analytical(maximum: Fit, panel: AbsorbedPanel, rounds: Array) -> tuple[_Round, Array]:
    """θ̂ − B(θ̂); then, for at most `rounds` more, damped steps to the root of θ = θ̂ − B(θ)."""
    xp, args = panel.xp, (maximum, panel, rounds)
    first, data, _ = stop_gradient(args)

    def proceed(state: tuple[_Round, Array]) -> Array:
        last, number = state
        return (number < 2) | ((number < 2 + rounds) & (last.distance > _TOLERANCE))

    def advance(state: tuple[_Round, Array]) -> tuple[_Round, Array]:
        last, number = state
        # Full steps can cycle when T is small.
        theta = xp.where(number < 2, last.target, (last.theta + last.target) / 2)
        return _bias_at(theta, first, data, last.effects), number + 1

    def at_root(both: PyTree) -> _Round:
        theta, (maximum, panel, _) = both
        return _bias_at(theta, maximum, panel, EffectValues.of(maximum))

    def gap(theta: Array, args: PyTree) -> Array:
        return at_root((xp.where(args[2] > 0, theta, args[0].theta), args)).target - theta

    theta, scores = first.theta, [units.scores for units in first.units]
    blank = _Round(theta, theta, first.inverse, scores, EffectValues.of(first))
    last = while_loop(xp, proceed, advance, (blank, 0))[0]
    unfinished = (last.distance > _TOLERANCE) & (rounds > 0)
    status = xp.where(unfinished, Status.ITERATION_LIMIT, Status.CONVERGED)
    status = xp.where(xp.isfinite(last.distance), status, Status.NOT_FINITE)
    theta = implicit_root(gap, last.theta, args, maximum.estimated)
    return computed(at_root, last, (theta, args)), status


def _bias_at(theta: Array, maximum: Fit, panel: AbsorbedPanel, start: EffectValues) -> _Round:
    """The target is NaN if the information at `theta` is not positive definite."""
    assert isinstance(maximum.likelihood, Concentrated)
    rows, effects = rows_at(maximum.likelihood, panel, theta, start)
    bias = Bias(panel, rows)
    information = -bias.profile.hessian
    inverse, definite = definite_inverse(information, maximum.estimated)
    sound = definite & (bias.profile.status == Status.CONVERGED)
    target = panel.xp.where(sound, maximum.theta - inverse @ bias.total, np.nan)
    return _Round(theta, target, information, panel.reported(bias.scores), effects)
