"""Monte Carlo EM for a data-frame fit with a normal effect."""

import dataclasses
import itertools

import jax
import numpy as np

from jaxpanel.api.estimation import Problem
from jaxpanel.families.parameters import Deviation, Variance
from jaxpanel.models.blocks import Blocks, Maximum, expand
from jaxpanel.models.layout import padded_width
from jaxpanel.models.mcem import run
from jaxpanel.models.mcem.step import DRAWS, Method
from jaxpanel.models.normal_effect import NormalEffect
from jaxpanel.models.panel import Block
from jaxpanel.numerics.quadrature import make_rule
from jaxpanel.numerics.status import Status
from jaxpanel.progress import progress_bar
from jaxpanel.results.random_effects import EMRecord

_LOW_ACCEPTANCE = 0.2
#: The distance from the maximum, in standard errors, beyond which the user is warned.
_LARGE_ERROR = 0.15


def by_mcem(
    problem: Problem, blocks: Blocks, exact: Maximum, start: np.ndarray
) -> tuple[Maximum, EMRecord]:
    """Run EM from `start`, and evaluate the likelihood where it stops.

    `exact`, the maximum by quadrature, supplies the rule for that evaluation, knows whether a
    maximum exists, and measures the Monte Carlo error.
    """
    options, coordinates = problem.options, blocks.coordinates(exact.likelihood)
    # EM uses no nodes, and the smallest rule keeps its program the same for every fit.
    likelihood = NormalEffect(problem.family, make_rule("gauss-hermite", 1))
    method = Method(
        likelihood,
        options.sampler or "metropolis",
        options.draws or DRAWS,
        options.m_step or "expanded",
    )
    hopeless = exact.status in (Status.DIVERGING, Status.NOT_FINITE)
    limit = min(options.max_iterations, run.FIRST_BATCH) if hopeless else options.max_iterations
    done, raws = _iterate(method, blocks, start, limit, options.seed, options.progress)

    maximum = _evaluated(blocks, exact, done)
    if hopeless:
        maximum = dataclasses.replace(maximum, status=exact.status, step=exact.step)
    params, jacobian = coordinates.natural(exact.raw)
    error = np.nan
    if exact.converged:
        gaps = coordinates.natural(maximum.raw)[0] - params
        error = float(run.largest_gap(gaps, jacobian @ exact.inverse @ jacobian.T))
    trace = np.array([coordinates.natural(raw)[0] for raw in raws])
    record = EMRecord(method.sampler, method.draws, trace, _by_unit(blocks, done), error)
    _caution(problem, record, maximum)
    return maximum, record


def _iterate(
    method: Method, blocks: Blocks, start: np.ndarray, limit: int, seed: int, progress: bool | None
) -> tuple[run.Run, list[np.ndarray]]:
    """The finished run, and the parameters at its start and after each iteration."""
    rows, width = blocks.basis.shape
    joined, basis = _joined(blocks), np.pad(blocks.basis, ((0, width - rows), (0, 0)))
    state = jax.device_put(run.begin(joined, start, jax.random.key(seed)))
    raws = [start]
    with progress_bar(progress, desc="Monte Carlo EM", unit=" iterations") as bar:
        while jax.device_get(state._replace(key=None)).running:
            state = run.advance(method, joined, basis, np.asarray(limit), state)
            raws.append(np.asarray(state.chain.raw))
            bar.update()
    return jax.device_get(state._replace(key=None)), raws


def _joined(blocks: Blocks) -> list[Block]:
    """The blocks of each length as one, less most of the padding.

    A chain's steps are sequential, so each should carry as many real units as it can.
    """
    joined, pairs = [], zip(blocks.on_host(), blocks.layout.slots, strict=True)
    for _, group in itertools.groupby(pairs, lambda pair: len(pair[1].mask)):
        items, slots = zip(*group, strict=True)
        units = padded_width(sum(len(part.units) for part in slots))
        joined.append(jax.tree.map(lambda *a, n=units: np.concatenate(a, -1)[..., :n], *items))
    return jax.device_put(joined)


def _by_unit(blocks: Blocks, done: run.Run) -> np.ndarray:
    """The acceptance rates of the `_joined` blocks, in the order of the sample's units."""
    rates = np.full(blocks.layout.unit_count, np.nan)
    groups = itertools.groupby(blocks.layout.slots, lambda slots: len(slots.mask))
    for (_, group), values in zip(groups, done.acceptance, strict=True):
        units = np.concatenate([slots.units for slots in group])
        rates[units] = values[: len(units)]
    return rates


def _evaluated(blocks: Blocks, exact: Maximum, done: run.Run) -> Maximum:
    """The log-likelihood, scores and information at the last average, by `exact`'s rule."""
    likelihood, raw, status = exact.likelihood, done.average, Status(int(done.status))
    coordinates = blocks.coordinates(likelihood)
    point = expand(likelihood, blocks, raw, exact.states)
    for j, kind in enumerate(likelihood.ancillary.values(), coordinates.width):
        if isinstance(kind, Deviation | Variance):
            zeroed = np.where(np.arange(len(raw)) == j, 0.0, raw)
            at_zero = expand(likelihood, blocks, zeroed, exact.states)
            if run.has_vanished(point, at_zero, j):
                raw, point = zeroed, at_zero
    with np.errstate(all="ignore"):
        inverse, definite = run.inverse_information(point.hessian, coordinates)
        step = inverse @ point.gradient
    if status == Status.CONVERGED and not (definite and exact.converged):
        status = Status.SINGULAR if exact.converged else exact.status
    iterations = int(done.iterations)
    return Maximum(
        likelihood, raw, float(point.value), inverse, step, status, iterations, point.aux
    )


def _caution(problem: Problem, record: EMRecord, maximum: Maximum) -> None:
    rate = np.nanmean(record.acceptance)
    if rate < _LOW_ACCEPTANCE:
        other = "sampler='nuts' or " if record.sampler == "metropolis" else ""
        problem.notes.caution(
            f"The sampler accepted only {rate:.1%} of its proposals, so its draws are few in "
            f"effect. Use {other}method='quadrature'."
        )
    if maximum.converged and record.error > _LARGE_ERROR:
        other = "Use m_step='expanded'" if problem.options.m_step == "plain" else "Raise draws"
        problem.notes.caution(
            f"Monte Carlo EM stopped {record.error:.2g} standard errors from the maximum of the "
            f"likelihood. {other}, or use method='quadrature'."
        )
