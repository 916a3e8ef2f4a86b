"""The rule that picks a method. It sees the design's rates, never the outcome or the seed."""

import numpy as np

from panelwise.inference.audit.rates import Rates
from panelwise.inference.constants import ALPHA

AIMED_AT, HIGHEST_SIZE, TOLERATED = 0.056, 0.058, 0.075
_CLEARLY_LOW_SIZE = 0.055
_CLOSE = 1.03
_PREFERRED = ("CR2", "Hansen", "CR1", "CR3", "HC3", "HC1")
"""Among intervals of practically equal width, published methods come first, in this order."""


def _limit(rates: Rates, name: str) -> float:
    """A simulated rate may pass the limit by its error."""
    if not rates.size_error[name].any():
        return HIGHEST_SIZE
    return max(HIGHEST_SIZE, ALPHA + 2.5 * float(np.sqrt(ALPHA * (1 - ALPHA) / rates.reps)))


def _candidates(rates: Rates) -> list[str]:
    return [name for name, width in rates.width.items() if np.isfinite(width).all()]


def clearly_controls_size(rates: Rates) -> bool:
    """Whether some method is so near 5% under every model that no other could do much better."""
    return any(
        rates.size[name].max() <= _CLEARLY_LOW_SIZE and rates.size[name].min() >= 0.035 for name in _candidates(rates)
    )


def best_method(rates: Rates) -> str | None:
    holding = [name for name in _candidates(rates) if rates.size[name].max() <= _limit(rates, name)]
    if not holding:
        return None
    width = {name: float(np.exp(np.log(rates.width[name]).mean())) for name in holding}
    narrowest = min(holding, key=width.__getitem__)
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
    waste = " It is conservative, so a large p-value says little." if size.min() < 0.01 else ""
    return best, (
        f"It rejects {size.min():.1%} to {size.max():.1%} of true nulls under the disturbance models, and no test "
        f"that stays "
        f"near 5% has a clearly narrower interval.{waste}"
    )
