"""Set-up for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

# Idle BLAS threads spin, and would take the cores of the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp

matplotlib.use("Agg")


def pytest_configure(config: pytest.Config) -> None:
    """The quick tests mostly wait for XLA, whose older code generator compiles in half the time.

    Fits on a data frame and studies choose their own options, and are tested as users run them.
    """
    # An unknown flag aborts the process, so these go only to a release that has them.
    if config.option.markexpr == "not slow" and jax.__version_info__[:2] == (0, 10):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        os.environ.setdefault("XLA_FLAGS", flags)
    # Tracing makes many objects that live long, and collecting often would only walk over them.
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory: pytest.TempPathFactory) -> None:
    """Parallel test processes compile each program once between them, and keep none at home."""
    os.environ["JAXPANEL_STORE"] = str(tmp_path_factory.getbasetemp() / "store")
    if "PYTEST_XDIST_WORKER" in os.environ:
        os.environ["JAXPANEL_STORE"] = str(tmp_path_factory.getbasetemp().parent / "store")
        jp.enable_cache(tmp_path_factory.getbasetemp().parent / "programs")


@pytest.fixture(scope="module", autouse=True)
def room_for_programs() -> None:
    """JAX keeps what it compiles, and a process that runs out of memory mappings would crash."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def example_names(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, jp=jp, np=np, pd=pd)
