"""A plain sum of columns is read without formulaic, and must mean what it would with it."""

import pytest

from jaxpanel.data.formulas import grammar, parsing

COLUMNS = {"a", "b", "x_1", "lambda", "Q", "C", "e5"}


@pytest.mark.parametrize("text", ["a", "b+a", "0 + a + b", "a + b + a", "lambda + Q+C", "e5 + x_1"])
def test_both_readers_agree(text):
    plain, general = parsing.parse(text, COLUMNS), grammar.parse_side(text, COLUMNS)
    assert isinstance(plain.formula, str)
    assert (plain.terms, plain.columns, plain.codes) == (general.terms, general.columns, {})
    assert parsing.split_formula(f" a~{text} ") == grammar.split_sides(f" a~{text} ")
