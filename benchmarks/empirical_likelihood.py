"""Empirical likelihood against R's gmm::gel, and how a single-index fit grows with the panel."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness import agree, in_turns, report, run_r, timed, verdict

import jaxpanel as jp

GEL = "gel(y ~ x1 + x2 + w, ~ x1 + x2 + z1 + z2 + z3, data = d{})"
INDEX = ["z1", "z2", "z3"]


def moments(params: jnp.ndarray, data: dict[str, jnp.ndarray]) -> jnp.ndarray:
    exogenous = [jnp.ones_like(data["y"]), data["x1"], data["x2"]]
    residuals = data["y"] - jnp.column_stack([*exogenous, data["w"]]) @ params
    return jnp.column_stack([*exogenous, *(data[name] for name in INDEX)]) * residuals[:, None]


def against_gel(rows: int = 10_000) -> None:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 5)), columns=["x1", "x2", *INDEX])
    shared, own = rng.normal(size=(2, rows))
    data["w"] = 0.5 * data[INDEX].sum(axis=1) + shared
    data["y"] = 1 + data.x1 - data.x2 + 0.5 * data.w + (shared + own) * (1 + data.x1.abs()) / 2
    ours = timed(lambda: jp.empirical_likelihood(moments, np.zeros(4), data))
    for peer, options, target in [("gmm::gel", "", 10), ("gmm::gel, BFGS", ", method = 'BFGS'", 0)]:
        code = f"time <- system.time(fit <- {GEL.format(options)}); list(time[[3]], coef(fit))"
        if (answer := run_r(["gmm"], code, data)) is not None:
            gap = agree(ours.result.params, answer[1], ours.result.std_errors)
            report(f"Empirical likelihood, {rows:,} rows", ours, peer, answer[0], gap, target)


def panel(units: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), 5 * units
    data = pd.DataFrame(rng.uniform(-np.pi / 2, np.pi / 2, (rows, 3)), columns=INDEX)
    data["id"], data["t"] = np.divmod(np.arange(rows), 5)
    data["x"] = rng.exponential(2, rows)
    link = np.cos(data[INDEX] @ [0.5, 0.3, 0.66**0.5])
    return data.assign(y=0.8 * data.x + link + data.id % 3 + rng.normal(size=rows))


def growth() -> None:
    """The knot search tries more, and wider, bases in a larger sample, so it is shown apart."""
    for knots in ("bic", 3):
        options = {"entity": "id", "time": "t", "index": INDEX, "working": "ar1", "knots": knots}
        sizes = (1_000, 10_000)
        calls = (functools.partial(jp.single_index, "y ~ x", panel(n), **options) for n in sizes)
        small, large = in_turns(*calls, 3)
        for units, timing in zip(sizes, (small, large), strict=True):
            agree(timing.result.params, [0.8, 0.5, 0.3, 0.66**0.5], timing.result.std_errors, 4)
            line = f"{units:,} units: {timing.seconds:.3g} s (first call {timing.first:.3g} s)"
            if knots == "bic" and timing is small:
                line += f"; ratio intervals {timed(timing.result.summary, 0).first:.3g} s more"
            print(f"Single index, knots={knots}, {line}")
        ratio = large.seconds / small.seconds
        print(f"Ten times the units take {ratio:.1f} times as long{verdict(12, ratio <= 12)}")


def main() -> None:
    against_gel()
    growth()


if __name__ == "__main__":
    main()
