import io
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxpanel as jp

Terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})
Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(
    ("stream", "options", "shown"),
    [
        (io.StringIO, {}, False),
        (io.StringIO, {"progress": True}, True),
        (Terminal, {}, True),
        (Terminal, {"progress": False}, False),
        (Notebook, {}, True),
    ],
)
def test_a_bar_is_shown_where_it_is_watched_or_asked_for(monkeypatch, stream, options, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    jp.monte_carlo(lambda key: jax.random.uniform(key, (8,)), jnp.mean, reps=4, **options)
    assert bool(sys.stderr.getvalue()) == shown
