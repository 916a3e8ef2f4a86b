"""The rule that picks a method: the narrowest mean interval among those that control size under every model.

It sees the design's rejection rates, and never the outcome or the seed.
"""

import numpy as np

from panelwise.inference.audit.rates import Rates
from panelwise.inference.constants import ALPHA

HIGHEST_SIZE = 0.058
"""A 5% test controls size up to here. That leaves room under 6.5% for disturbances that the models do not cover."""
AIMED_AT = 0.056
"""The bounded worst-case test is tuned a little lower, so that the search's rounding cannot disqualify it."""
TOLERATED = 0.075
"""Above this a test is said to reject too often: the end of Bradley's (1978) liberal range."""
CONSERVATIVE = 0.01
"""A 5% test that rejects less often than this has lost most of its power."""
_LEAST_WASTEFUL, _CLEARLY_LOW_SIZE = 0.035, 0.055
"""A test that stays between these wastes so little that the costly worst-case test could not beat it."""
_CLOSE = 1.03
"""Intervals within 3% of each other are equally wide for any practical purpose."""
_SIMULATION_ERRORS = 2.5
"""An exact test's simulated rate passes 5% by so many errors under one of five models about 3% of the time."""
_PREFERRED = ("CR2", "Hansen", "CR1", "CR3", "HC3", "HC1")
"""Among intervals of practically equal width, published methods come first, in this order."""


def _limit(rates: Rates, name: str) -> float:
    """A simulated rate may pass the limit by its error."""
    if not rates.size_error[name].any():
        return HIGHEST_SIZE
    return max(HIGHEST_SIZE, ALPHA + _SIMULATION_ERRORS * float(np.sqrt(ALPHA * (1 - ALPHA) / rates.reps)))


def _candidates(rates: Rates) -> list[str]:
    return [name for name, width in rates.width.items() if np.isfinite(width).all()]


def clearly_controls_size(rates: Rates) -> bool:
    """Whether some method is so near 5% under every model that no other could do much better."""
    return any(
        rates.size[name].max() <= _CLEARLY_LOW_SIZE and rates.size[name].min() >= _LEAST_WASTEFUL
        for name in _candidates(rates)
    )


def best_method(rates: Rates) -> str | None:
    valid = [name for name in _candidates(rates) if rates.size[name].max() <= _limit(rates, name)]
    if not valid:
        return None
    width = {name: float(np.exp(np.log(rates.width[name]).mean())) for name in valid}
    narrowest = min(valid, key=width.__getitem__)
    return next((name for name in _PREFERRED if width.get(name, np.inf) <= _CLOSE * width[narrowest]), narrowest)


def recommend(rates: Rates, term: str, noun: str) -> tuple[str | None, str]:
    if (best := best_method(rates)) is None:
        nearest = min(_candidates(rates), key=lambda name: rates.size[name].max(), default=None)
        detail = f" The nearest is {nearest}, which rejects up to {rates.size[nearest].max():.1%}." if nearest else ""
        return None, (
            f"Each method rejects a true null too often under some disturbance model. Too few {noun} identify "
            f"{term}.{detail}"
        )
    size = rates.size[best]
    waste = " It is conservative, so a large p-value says little." if size.min() < CONSERVATIVE else ""
    return best, (
        f"It rejects {size.min():.1%} to {size.max():.1%} of true nulls under the disturbance models, and no test "
        f"that stays "
        f"near 5% has a clearly narrower interval.{waste}"
    )
