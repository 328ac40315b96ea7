import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpanel import Status
from jaxpanel.numerics.implicit import implicit_root, stop_gradient, summed
from jaxpanel.numerics.newton import by_autodiff, maximize


def rosenbrock(x):
    return -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2


def on_host(objective, start, **options):
    expand = jax.jit(by_autodiff(objective))
    return maximize(lambda *a: jax.tree.map(np.asarray, expand(*a)), np.array(start), **options)


def test_host_and_compiled_loops_take_the_same_path():
    host = on_host(rosenbrock, [-1.2, 1.0])
    compiled = jax.jit(lambda x: maximize(by_autodiff(rosenbrock), x))(jnp.array([-1.2, 1.0]))
    assert host.status == compiled.status == Status.CONVERGED
    assert host.iterations == compiled.iterations
    np.testing.assert_allclose([host.x, compiled.x], 1, atol=1e-10)


def test_climbs_out_of_a_convex_region():
    found = on_host(lambda x: -((x[0] ** 2 - 1) ** 2) - x[1] ** 2, [0.01, 3.0])
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-10)


def test_steps_back_from_where_the_objective_is_undefined():
    np.testing.assert_allclose(on_host(lambda x: jnp.log(x[0]) - x[0], [50.0]).x, [1])


def test_entries_that_are_not_free_stay():
    found = on_host(rosenbrock, [2.0, 0.0], free=np.array([False, True]))
    np.testing.assert_allclose(found.x, [2, 4])


@pytest.mark.parametrize(
    ("objective", "options", "status"),
    [
        (rosenbrock, {"max_iterations": 2}, Status.ITERATION_LIMIT),
        (lambda x: -jnp.exp(-x[0]) - x[1] ** 2, {}, Status.DIVERGING),
        (lambda x: -((x[0] + x[1]) ** 2), {}, Status.SINGULAR),
        (lambda x: jnp.log(x[0]), {}, Status.NOT_FINITE),
        (lambda x: -jnp.abs(x[0]) - 0.1 * x @ x + 0.5 * x[0], {}, Status.STALLED),
    ],
)
def test_failure_is_a_status(objective, options, status):
    assert on_host(objective, [-1.2, 1.0], **options).status == status


def test_implicit_rule_gives_first_and_second_derivatives():
    def cube_root(a):
        found = maximize(
            by_autodiff(lambda x: stop_gradient(a) * x[0] - x[0] ** 4 / 4), jnp.ones(1)
        )
        return implicit_root(lambda x, a: x**3 - a, found.x, a)[0]

    found = jax.jit(jax.value_and_grad(jax.grad(cube_root)))(8.0)
    np.testing.assert_allclose(found, [1 / 12, -1 / 144], rtol=1e-10)


def test_a_sum_of_traced_length_has_a_reverse_derivative():
    def powers(x, count):
        return summed(lambda j, x: x ** (j + 1.0), count, x)

    assert jax.jit(jax.grad(powers))(2.0, 3) == pytest.approx(1 + 2 * 2 + 3 * 4)
