"""Checks autodiff against finite differences, and hand-derived formulas against autodiff."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxpanel.checks.differences import Limit, extrapolate
from jaxpanel.checks.report import Finding, Report, check_positive
from jaxpanel.errors import DataError, OptionError, check_choice, counted, strict
from jaxpanel.numerics.backend import Array, PyTree

#: The rounding error allowed in one evaluation, relative to the size of its terms.
_NOISE = 50 * np.finfo(float).eps

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Point(NamedTuple):
    """Autodiff's answers at `x`. Without second derivatives, `hessian` is zero."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The sizes against which errors in the gradient and the Hessian are judged.

        An entry that happens to be near zero, as the gradient is at a maximum, borrows its size
        from the curvature. For a log-likelihood that is the score one standard error away.
        """
        gradient, hessian = _size(self.gradient), _size(self.hessian)
        root = np.sqrt(np.diag(hessian))
        borrowed = root * min(abs(float(self.value)), 1.0) ** 0.5
        return np.maximum(gradient, borrowed), np.maximum(hessian, np.outer(root, root))

    @property
    def noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the rounding error in the value and in the gradient."""
        size, gradient = np.abs(self.x), _size(self.gradient)
        terms = abs(self.value) + gradient @ size
        slopes = gradient + _size(self.hessian) @ size + terms / np.maximum(size, 1.0)
        return _NOISE * terms, _NOISE * slopes


@strict
def check_derivatives(
    fn: Callable[[Any], Array],
    x: PyTree,
    *,
    gradient: Callable[[Any], PyTree] | None = None,
    hessian: Callable[[Any], PyTree] | None = None,
    names: Sequence[str] | None = None,
    order: int = 2,
    tolerance: float = 1e-5,
) -> Report:
    """Compare the autodiff gradient and Hessian of `fn` at `x` with finite differences.

    The differences are extrapolated from steps that adapt to each coordinate's scale.

    Parameters
    ----------
    fn : function
        A JAX function of `x` that returns one number.
    x : array or pytree
    gradient, hessian : function, optional
        Your own formulas, which are compared with autodiff. They may use NumPy. For a pytree `x`
        the gradient has the same structure, and the Hessian is a matrix over its leaves in order.
    names : list of str, optional
        Labels for the entries of `x`.
    order : {2, 1}
        1 leaves out the Hessian.
    tolerance : float
        The relative error allowed.

    Returns
    -------
    Report
        Print it, or read `.ok`, `.worst` and `.tidy()`.

    Examples
    --------
    >>> def fn(x):
    ...     return x[0] * jnp.exp(2 * x[1])
    >>> jp.check_derivatives(fn, [0.5, -1.0]).ok
    True
    >>> def slip(x):
    ...     return np.exp(2 * x[1]) * np.array([1, x[0]])
    >>> worst = jp.check_derivatives(fn, [0.5, -1.0], gradient=slip).worst
    >>> worst.check, worst.entry
    ('your gradient', 'x[1]')
    """
    check_choice("order", order, (1, 2))
    check_positive("tolerance", tolerance)
    for option, given in {"fn": fn, "gradient": gradient, "hessian": hessian}.items():
        if not callable(given) and (given is not None or option == "fn"):
            raise OptionError(f"{option} must be a function of x, not {given!r}.")
    if hessian is not None and order == 1:
        raise OptionError("order=1 leaves out the Hessian, so hessian= would not be checked.")
    x = _as_floats(x)
    flat, unravel = ravel_pytree(x)
    labels = _labels(x, names)
    evaluate, point = _differentiate(lambda flat: _scalar(fn(unravel(flat))), np.array(flat), order)

    with np.errstate(all="ignore"):
        limits = [_differences(evaluate, point, j, order, tolerance) for j in range(len(flat))]
        findings = list(_against_differences(point, limits, labels, tolerance))
        if gradient is not None:
            findings += _against_autodiff("gradient", gradient(x), point, labels, tolerance)
        if hessian is not None:
            findings += _against_autodiff("Hessian", hessian(x), point, labels, tolerance)
    return Report("Derivatives", tuple(findings), _notes(findings, limits, labels))


def _as_floats(x: PyTree) -> PyTree:
    """A list of numbers is one vector, and whole numbers are real ones."""
    try:
        if isinstance(x, list | tuple) and not hasattr(x, "_fields") and all(map(np.isscalar, x)):
            x = np.array(x)
        x = jax.tree.map(
            lambda leaf: jnp.asarray(np.asarray(leaf).astype(float, casting="same_kind")), x
        )
    except (TypeError, ValueError):
        raise DataError(f"x must hold real numbers; got {x!r}.") from None
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(x)]
    if not sum(leaf.size for leaf in leaves) or not all(np.isfinite(v).all() for v in leaves):
        raise DataError(
            f"x must hold at least one number, and all must be finite; got {x!r}. Replace the NaN "
            "of a slope that is not identified by zero."
        )
    return x


def _labels(x: PyTree, names: Sequence[str] | None) -> list[str]:
    labels = [
        f"x{jax.tree_util.keystr(path)}{list(entry) or ''}"
        for path, leaf in jax.tree.leaves_with_path(x)
        for entry in np.ndindex(leaf.shape)
    ]
    if names is not None and (isinstance(names, str) or len(names) != len(labels)):
        raise OptionError(f"names must list {counted(len(labels), 'label')}; got {names!r}.")
    return labels if names is None else [str(name) for name in names]


def _scalar(value: Any) -> Array:
    if isinstance(value, tuple | list | dict | None) or jnp.size(value) != 1:
        found = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise OptionError(f"fn must return one number, not {found}. Return a sum, or one entry.")
    value = jnp.reshape(value, ())
    if value.dtype != jnp.float64:
        raise OptionError(f"fn returns {value.dtype}; finite differences need float64 throughout.")
    return value


def _differentiate(
    fn: Callable[[Array], Array], x: np.ndarray, order: int
) -> tuple[Evaluate, _Point]:
    """Autodiff in reverse mode and compiled, or in whichever way `fn` allows."""
    reverse = jax.value_and_grad(fn)

    def forward(x: Array) -> tuple[Array, Array]:
        return fn(x), jax.jacfwd(fn)(x)

    first, (value, gradient) = _workable([reverse, forward], x)
    if not np.isfinite(value):
        raise DataError(f"fn(x) is {value}. Check derivatives at a point where it is finite.")
    hessian = np.zeros((len(x), len(x)))
    if order == 2:
        modes = [mode(lambda x: first(x)[1]) for mode in (jax.jacfwd, jax.jacrev)]
        hessian = _workable(modes, x)[1]

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(first(jnp.asarray(x)))

    return evaluate, _Point(x, value, gradient, hessian)


def _workable(modes: Sequence[Callable[[Array], Any]], x: np.ndarray) -> tuple[Any, Any]:
    """The first of `modes` that runs at `x`, and its result.

    A `while_loop` allows only forward mode, a `custom_vjp` only reverse, and a Python branch on
    `x` no compiling.
    """
    errors = []
    attempts: list[Callable[[Array], Any]] = [jax.jit(mode) for mode in modes]
    for function in attempts + list(modes):
        try:
            return function, jax.device_get(function(jnp.asarray(x)))
        except OptionError:
            raise
        except (TypeError, ValueError, IndexError, NotImplementedError) as error:
            errors.append(error)
    if isinstance(errors[-1], jax.errors.JAXTypeError):
        raise OptionError(
            "JAX cannot differentiate fn. Write it with jax.numpy, not numpy or math. "
            f"JAX says: {str(errors[-1]).splitlines()[0]}"
        ) from errors[-1]
    raise errors[-1]


def _differences(evaluate: Evaluate, point: _Point, j: int, order: int, tolerance: float) -> Limit:
    """Along coordinate j: the slope and curvature from values, then the change in the gradient.

    The curvature does not rely on autodiff, so it exposes a wrong gradient even where that is zero.
    """
    value_noise, gradient_noise = point.noise
    count = 1 if order == 1 else None

    def quotients(step: float) -> tuple[np.ndarray, np.ndarray]:
        shift = np.zeros_like(point.x)
        shift[j] = step = (point.x[j] + step) - point.x[j]
        (up, rise), (down, fall) = evaluate(point.x + shift), evaluate(point.x - shift)
        bend = ((up - point.value) + (down - point.value)) / step**2
        noise = value_noise + _NOISE * max(abs(up), abs(down))
        slopes = gradient_noise + _NOISE * np.abs(rise)
        return (
            np.r_[(up - down) / (2 * step), bend, (rise - fall) / (2 * step)][:count],
            np.r_[noise / step, 4 * noise / step**2, slopes / step][:count],
        )

    gradient, hessian = point.scales
    scale, size = np.r_[gradient[j], hessian[j, j], hessian[:, j]][:count], abs(point.x[j])
    return extrapolate(quotients, max(size, 1.0) / 8, 1e-11 * size, scale, tolerance / 100)


def _against_differences(
    point: _Point, limits: Sequence[Limit], labels: Sequence[str], tolerance: float
) -> Iterator[Finding]:
    gradient, hessian = point.scales
    for j, (limit, name) in enumerate(zip(limits, labels, strict=True)):
        entries = [
            ("gradient", name, point.gradient[j], gradient[j]),
            ("curvature", name, point.hessian[j, j], hessian[j, j]),
            *(
                ("Hessian", f"{other}, {name}", point.hessian[i, j], hessian[i, j])
                for i, other in enumerate(labels)
            ),
        ]
        for (check, entry, value, scale), expected, truncation, rounding in zip(
            entries, *limit, strict=False
        ):
            allowed = tolerance * max(scale, abs(expected))
            # Differences that have not settled earn some slack, but not enough to pass a kink.
            allowed += 2 * rounding + min(4 * truncation, 100 * allowed)
            yield Finding(check, entry, float(value), float(expected), float(allowed))


def _against_autodiff(
    kind: str, given: PyTree, point: _Point, labels: Sequence[str], tolerance: float
) -> list[Finding]:
    second = kind == "Hessian"
    expected, scale = (point.hessian if second else point.gradient), point.scales[second]
    leaves = [np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(given)]
    values = np.concatenate([np.empty(0), *leaves])
    if values.size != expected.size:
        raise OptionError(
            f"Your {kind} has {values.size} entries, but for this x it must have {expected.size}. "
            "Sum it over the observations."
        )
    values, noise = values.reshape(expected.shape), point.noise[1]
    floor = noise[:, None] / np.maximum(np.abs(point.x), 1.0) if second else noise
    allowed = tolerance * scale + floor
    return [
        Finding(
            f"your {kind}",
            ", ".join(labels[j] for j in entry),
            *(float(array[entry]) for array in (values, expected, allowed)),
        )
        for entry in np.ndindex(expected.shape)
    ]


def _notes(
    findings: Sequence[Finding], limits: Sequence[Limit], labels: Sequence[str]
) -> tuple[str, ...]:
    notes = []
    rough, faint = [], []
    for name, (value, truncation, rounding) in zip(labels, limits, strict=True):
        if not np.all(truncation <= 0.01 * np.abs(value).max() + rounding):
            rough.append(name)
        elif np.all(rounding[:2] >= 0.01 * np.abs(value[:2])):
            faint.append(name)
    if rough and not all(finding.ok for finding in findings):
        notes.append(
            f"Differences in {', '.join(rough)} do not settle: fn has a kink, a boundary or noise "
            "there, or its gradient is not finite."
        )
    if faint:
        notes.append(f"fn changes with {', '.join(faint)} by little more than its rounding error.")
    return tuple(notes)


def _size(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), np.abs(values), 0.0)
