"""The result of a hypothesis test, and Wald tests."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import OptionError, listing, suggestion
from jaxpanel.inference.coefficients import Coefficients
from jaxpanel.numerics.distributions import chi2_tail

Restriction = str | Sequence[str] | Callable[[dict[str, Any]], Any]


@dataclasses.dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test's `statistic`, degrees of freedom `df` and `pvalue`, with any caveats in `notes`."""

    name: str
    statistic: float
    df: int
    pvalue: float
    distribution: str = "chi2"
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        law = "chibar2(01)" if self.distribution == "chibar2" else f"{self.distribution}({self.df})"
        line = f"{self.name}: {law} = {self.statistic:.2f}, p = {self.pvalue:.4f}"
        return "\n".join([line, *self.notes])


def chi2_test(name: str, statistic: float, df: int, notes: Sequence[str] = ()) -> HypothesisTest:
    pvalue = chi2_tail(int(df), float(statistic))
    return HypothesisTest(name, float(statistic), int(df), pvalue, notes=tuple(notes))


def boundary_test(name: str, statistic: float, df: int = 1, variances: int = 1) -> HypothesisTest:
    """A likelihood ratio for `df` restrictions, which put one or more `variances` at zero.

    With one, its law is an equal mixture of χ²(df − 1) and χ²(df), so for one restriction p is
    halved (Stram and Lee 1994). With more, χ²(df) bounds it.
    """
    # The last digits of two fits must not turn p = 1, on the boundary, into p = 0.5.
    statistic = float(statistic) if statistic > 1e-4 else 0.0
    if variances > 1:
        note = "The test is conservative, as it puts several variances on their boundary."
        return chi2_test(name, statistic, df, [note])
    lower = chi2_tail(df - 1, statistic) if df > 1 else float(statistic == 0)
    pvalue = float(lower + chi2_tail(df, statistic)) / 2
    return HypothesisTest(name, statistic, df, pvalue, "chibar2" if df == 1 else "mixed chi2")


def quadratic_form(
    gap: np.ndarray, cov: np.ndarray, scale: np.ndarray | None = None
) -> tuple[float, int, bool]:
    """gap' cov⁺ gap, the rank of `cov`, and whether it is positive semi-definite.

    The rank is judged with each entry in units of `scale`, by default its standard error.
    """
    if not np.isfinite(cov).all():
        return np.nan, len(gap), False
    scale = np.sqrt(np.abs(np.diagonal(cov))) if scale is None else scale
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = np.abs(values) > 1e-11
    statistic = np.sum((vectors.T @ (gap / scale))[kept] ** 2 / values[kept])
    return float(statistic), int(kept.sum()), bool(np.all(values[kept] > 0))


def linearize(
    coefficients: Coefficients, restriction: Restriction
) -> tuple[np.ndarray, np.ndarray]:
    """The value of a function of the parameters, and its Jacobian."""
    names, values = list(coefficients.names), coefficients.values
    if callable(restriction):

        def function(values: jax.Array) -> jax.Array:
            return jnp.ravel(jnp.asarray(restriction(dict(zip(names, values, strict=True)))))

        try:
            point = jnp.asarray(values)
            return np.asarray(function(point)), np.asarray(jax.jacfwd(function)(point))
        except KeyError as error:
            raise _unknown(error.args[0], names) from None
        except jax.errors.JAXTypeError:
            raise OptionError(
                "Write the function with jax.numpy, so that it has a derivative."
            ) from None
    rows: list[np.ndarray] = []
    constants: list[float] = []
    for item in [restriction] if isinstance(restriction, str) else restriction:
        if item in names:
            matrix, constant = np.eye(len(names))[[names.index(item)]], [0.0]
        elif dummies := [j for j, name in enumerate(names) if _is_level_of(name, item)]:
            matrix, constant = np.eye(len(names))[dummies], [0.0] * len(dummies)
        else:
            matrix, constant = _parsed(item, names)
        rows.extend(matrix)
        constants.extend(constant)
    if not rows:
        raise OptionError("Name at least one parameter or restriction.")
    augmented = np.column_stack([rows, constants])
    if np.linalg.matrix_rank(augmented) > np.linalg.matrix_rank(augmented[:, :-1]):
        raise OptionError(f"The restrictions {restriction!r} contradict each other.")
    return np.array(rows) @ values - constants, np.array(rows, float)


def wald_test(
    coefficients: Coefficients, restriction: Restriction, name: str = "Wald test"
) -> HypothesisTest:
    gap, jacobian = linearize(coefficients, restriction)
    used = (jacobian != 0).any(axis=0)
    cov = jacobian[:, used] @ coefficients.cov[np.ix_(used, used)] @ jacobian[:, used].T
    statistic, rank, _ = quadratic_form(gap, cov)
    notes = []
    bounded = np.isin(coefficients.names, coefficients.positive)
    if used.sum() == 1 and bounded[used].all() and gap[0] == coefficients.values[used][0]:
        notes.append("A Wald test is not valid on the boundary of a variance. Use boundary_test().")
    if rank < np.linalg.matrix_rank(np.nan_to_num(jacobian)):
        statistic, rank = np.nan, len(gap)
        notes.append("The covariance is singular, as it is with too few clusters for this test.")
    return chi2_test(name, statistic, rank, notes)


def _parsed(item: Any, names: list[str]) -> tuple[np.ndarray, Any]:
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    try:
        parsed = LinearConstraints.from_spec(_respelled(_ticked(str(item), names)), names)
    except KeyError as error:
        raise _unknown(error.args[0], names) from None
    except (FormulaicError, RuntimeError, ValueError) as error:
        raise OptionError(
            f"Cannot read the restriction {item!r}: {str(error).splitlines()[0]} Put a "
            "term in `backticks`; for a nonlinear restriction, pass a function."
        ) from None
    return parsed.constraint_matrix, parsed.constraint_values


def _ticked(text: str, names: list[str]) -> str:
    """With backticks round each term that has a colon, such as car:income."""
    own = sorted((re.escape(name) for name in names if ":" in name), key=len, reverse=True)
    term = rf"`[^`]*`|(?<![\w.:])({'|'.join(own)})(?![\w:\[(])"
    return re.sub(term, lambda m: f"`{m[1]}`" if m[1] else m[0], text) if own else text


def _respelled(text: str) -> str:
    """formulaic can read neither 1e-3, which is how Python writes a small number, nor '= -1'."""

    def plain(match: re.Match[str]) -> str:
        return np.format_float_positional(float(match[1]), trim="0") if match[1] else match[0]

    text = re.sub(r"`[^`]*`|(=)(?=\s*[-+])", lambda m: "= 0" if m[1] else m[0], text)
    return re.sub(
        r"`[^`]*`|\w\([^()]*\)|(?<![\w.])((?:\d+\.?\d*|\.\d+)[eE][-+]?\d+)\b", plain, text
    )


def _is_level_of(term: str, factor: str) -> bool:
    return ":" not in term and term.startswith((f"{factor}[", f"C({factor})["))


def _unknown(name: str, names: Sequence[str]) -> OptionError:
    hint = suggestion(name, names) or f" The parameters are {listing(names, 10)}."
    return OptionError(f"{name!r} is not a parameter of this fit.{hint}")
