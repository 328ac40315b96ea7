"""The result of a conditional fit."""

from collections.abc import Mapping
from typing import NoReturn

from jaxpanel.errors import OptionError
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.inference.predictor import Predictor


class ConditionalResult(PanelResult):
    """A panel model whose unit effects were conditioned away, and so are not known."""

    _effect_choices = ("zero",)

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        if kind in self._kinds and self.family.has_cuts:
            raise OptionError(
                "A conditional fit estimates neither the cuts nor the unit effects, so it has no "
                "probabilities. Use ratios(), or fit effects='fixed' or 'random'."
            )
        if effect is None and kind in self._kinds:
            raise OptionError(
                "A conditional fit does not estimate the unit effects, on which this depends. Pass "
                "effect='zero' to set them to zero, or fit effects='fixed' or 'random'."
            )
        return super()._predictor(kind, effect)

    def _sampler(self, params: Mapping[str, float] | None) -> NoReturn:
        raise OptionError(
            "A conditional fit does not estimate the unit effects, so it cannot simulate. "
            "Use effects='random' or 'fixed'."
        )
