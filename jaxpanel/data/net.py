"""One least-squares fit on all the absorbed effects, made before the likelihood is maximised.

It gives the columns net of the effects, starting values, and a check for separation.
"""

from typing import NamedTuple

import numpy as np

from jaxpanel.data.columns import single_precision
from jaxpanel.numerics import separation
from jaxpanel.numerics.groupings import Absorber
from jaxpanel.numerics.projection import Projection, rounding_size
from jaxpanel.numerics.threads import together


class NetColumns(NamedTuple):
    """The `columns` (k, rows) less the effects, and the `size` against which their rank is judged.

    `offset` has starting values of the effects added to it. If the sample `is_clear`, no row of it
    is separated; otherwise some may be.
    """

    columns: np.ndarray
    size: np.ndarray
    offset: np.ndarray
    is_clear: bool
    status: int

    @classmethod
    def of(
        cls,
        absorber: Absorber,
        rows: np.ndarray,
        columns: np.ndarray,
        offset: np.ndarray,
        rough: np.ndarray | None,
        side: np.ndarray,
        by_regressors: bool,
    ) -> "NetColumns":
        """The fit on the `rows` in use. `rough` is an index for the starting values to be near.

        `side` is as in `numerics.separation`. With `by_regressors`, the check for separation covers
        the columns as well as the effects.
        """
        weights = separation.search_weights(absorber, side, rows)
        target = 0.0 if rough is None else rough
        values = np.vstack([columns, target - offset, side])
        projection = Projection(absorber, weights)
        (effects, status), size = together(
            lambda: projection.fit(values), lambda: _size(columns, rows)
        )
        left = absorber.add_to(values, -effects)
        gaps = separation.beyond(left[-1], left[:-2], weights, size) if by_regressors else left[-1]
        is_clear = separation.clears_all(side, rows, gaps)
        return cls(left[:-2], size, target - left[-2], is_clear, int(status))


def _size(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    size, single = rounding_size(columns, 1.0 * rows), single_precision(columns)
    # A sum of effects that was stored in single precision is no longer exactly one.
    size[single] = np.maximum(size[single], 1e5 * np.linalg.norm(columns[single], axis=1))
    return size
