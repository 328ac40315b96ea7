"""The functions that a formula can call: formulaic's, with derivatives for those that learn."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxpanel.data.formulas.dual import Dual
from jaxpanel.data.formulas.dummies import dummies
from jaxpanel.numerics.splines import piecewise_slopes

#: What a call of `i` is renamed to, since `i` may also be a caller's constant.
DUMMIES = "_dummies"
#: These learn a centre, a basis or knots from the sample, and are polynomials between the knots.
_PIECEWISE = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")


def as_matrix(values: Any) -> np.ndarray:
    """A factor's numbers as (rows, columns). A spline's come as a dict of columns."""
    if isinstance(values, Mapping):
        return np.column_stack([as_matrix(column) for column in values.values()])
    return np.asarray(values, float).reshape(len(values), -1)


def _differentiable(transform: Callable[..., Any]) -> Callable[..., Any]:
    @stateful_transform
    def call(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        def plain(x: Any) -> Any:
            return transform(x, *args, _state=_state, **options)

        if not isinstance(x, Dual):
            if "range" not in _state:
                _state["range"] = np.nanmin(x), np.nanmax(x)
            return plain(x)
        values, knots = plain(x.value), list(_state.get("knots", ()))
        if _state.get("cyclic") and not knots[0] <= x.value.min() <= x.value.max() <= knots[-1]:
            raise TypeError("Beyond its knots a cyclic spline is not one polynomial.")
        degree = max(knots.count(knots[0]) - 1, 3) if knots else as_matrix(values).shape[1]
        breaks = knots or _state["range"]
        slopes = piecewise_slopes(lambda u: as_matrix(plain(u)), x.value, breaks, degree)
        slopes *= x.slope[:, None]
        if isinstance(values, Mapping):
            return {key: Dual(values[key], s) for key, s in zip(values, slopes.T, strict=True)}
        return Dual(values, slopes.reshape(np.shape(values)))

    return call


FUNCTIONS = {
    **TRANSFORMS,
    **{name: _differentiable(TRANSFORMS[name]) for name in _PIECEWISE},
    DUMMIES: dummies,
    # formulaic's own exp10 is x to the tenth power.
    "exp10": lambda x: np.power(10.0, x),
}
