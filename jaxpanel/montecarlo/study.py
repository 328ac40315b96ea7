"""Monte Carlo studies."""

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxpanel.errors import OptionError, check_count, check_flags, strict
from jaxpanel.montecarlo import plan, run
from jaxpanel.montecarlo.checkpoint import Checkpoint
from jaxpanel.montecarlo.notes import study_notes
from jaxpanel.montecarlo.result import Study
from jaxpanel.montecarlo.workers import Cluster, Threads, Workers


@strict
def monte_carlo(
    simulate: Callable[..., Any],
    estimators: Mapping[str, Callable[..., Any]] | Callable[..., Any],
    truth: Mapping[str, Any] | Callable[..., Mapping[str, Any]] | None = None,
    *,
    reps: int = 1000,
    seed: int = 0,
    grid: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    threads: int | None = None,
    vmap_width: int | None = None,
) -> Study:
    """Simulate `reps` samples in each cell of a design, and apply every estimator to each.

    Simulation and estimation are compiled together, once per cell, and run on every core or
    device. A replication's draws depend only on the seed, its cell's values and its number.

    Parameters
    ----------
    simulate : function
        `simulate(key, **cell)` is a pure JAX function that returns any pytree. The cell's values
        are plain Python values, so they may set shapes.
    estimators : dict of functions
        Each is pure, takes that pytree (and `key=`, if it declares one), and returns an
        `Estimate` or an array of parameters.
    truth : dict, Series or function, optional
        Names the leading entries of `params` in order, with their true values; only those are
        reported. It may be nested by estimator, and may be a function of the cell's values.
    reps : int
        The number of replications in each cell.
    seed : int
        The seed of all the draws.
    grid : dict of lists, or list of dicts, optional
        The cells: every combination, or those listed. Values are numbers, strings, None or tuples.
    checkpoint : path, optional
        A folder where batches are saved as they finish, and from which the study resumes.
    client : distributed.Client, optional
        Run on this Dask cluster.
    progress : bool, optional
        Show a progress bar; by default, only on a terminal or in a notebook.
    batch_size : int, optional
        The replications in each unit of work. By default it follows their measured speed.
    threads : int, optional
        The batches that run at once on this machine; by default, one for each core.
    vmap_width : int, optional
        The replications that are computed together under `jax.vmap`. By default 1 on a CPU. An
        accelerator takes as many as it needs and has memory for, up to this or else 1,024.

    Returns
    -------
    Study

    Examples
    --------
    >>> def simulate(key, n):
    ...     return jax.random.exponential(key, (n,))
    >>> def mean(y):
    ...     return jp.Estimate(y.mean(), y.var(ddof=1) / len(y))
    >>> study = jp.monte_carlo(simulate, {"mean": mean}, {"mu": 1.0}, grid={"n": [10, 100]})
    >>> study.summary()["coverage"].round(2).tolist()
    [0.88, 0.94]
    """
    check_count("reps", reps)
    check_count("seed", seed, 0)
    if progress is not None:
        check_flags(progress=progress)
    sizes = {"batch_size": batch_size, "threads": threads, "vmap_width": vmap_width}
    for name, value in sizes.items():
        if value is not None:
            check_count(name, value)
    if client is not None and threads is not None:
        raise OptionError("threads applies to a local run. Set threads_per_worker on the cluster.")
    cells = plan.read_grid(grid)
    plan.check_simulator(simulate, cells[0])
    experiment = plan.Experiment(simulate, plan.read_estimators(estimators), int(seed))
    truths = [plan.read_truth(truth, list(experiment.estimators), cell) for cell in cells]
    ledgers = [run.Ledger(*pair, int(reps)) for pair in zip(cells, truths, strict=True)]
    folder = None if checkpoint is None else Checkpoint(checkpoint, experiment, cells, truths)

    workers: Workers = (
        Threads(experiment, cells, vmap_width, threads)
        if client is None
        else Cluster(client, experiment, cells, vmap_width)
    )
    with contextlib.closing(workers):
        if folder is not None:
            run.resume(ledgers, folder, workers)
        run.complete(ledgers, folder, workers, batch_size, progress)
    samples = tuple(sample for ledger in ledgers for sample in ledger.samples())
    return Study(int(reps), experiment.seed, study_notes(samples), samples, experiment)
