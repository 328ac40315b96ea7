"""Formulas: their terms, their variables and their derivatives."""
