"""The rule that picks a method. It sees simulated rates and the design, never the outcome."""

import numpy as np

from panelwise.errors import listed
from panelwise.inference.audit.methods import ALPHA
from panelwise.inference.audit.rates import Rates
from panelwise.inference.diagnostics import Findings

HOLDS, TOLERATED, WASTEFUL = 0.065, 0.075, 0.02
_POWER_TIE = 0.02
_USELESS_POWER = 0.05
_PREFERRED = ("CR2", "CR1", "CR3", "wild", "HC3", "HC1", "Moulton", "iid")
"""Among methods of practically equal power. CR1 with the other treatment of singletons is shown only to compare."""


def highest_tolerated(reps: int) -> float:
    """The rate up to which a method may be recommended. With few replications, chance alone would pass 7.5%."""
    return max(TOLERATED, ALPHA + 2.5 * float(np.sqrt(ALPHA * (1 - ALPHA) / reps)))


def recommend(rates: Rates, found: Findings) -> tuple[str | None, str]:
    essential = [] if found.clusters is None else list(found.clusters.index[found.clusters["essential"]])
    if essential or found.treated_clusters == 1:
        which = f"{found.cluster} = {listed(essential)}" if essential else "one cluster"
        return None, (
            f"No method can be believed: {found.term} is not identified without {which}. With one treated cluster, "
            "its effect cannot be told from that cluster's own shock, so more treated clusters are needed."
        )
    candidates = [name for name in _PREFERRED if name in rates.size.index]
    size, power = rates.size.loc[candidates], rates.power.min(axis=1)[candidates]
    worst, limit, can_reject = size.max(axis=1), highest_tolerated(rates.reps), power > _USELESS_POWER
    tolerated = can_reject & (worst <= limit)
    if not tolerated.any():
        nearest = worst[can_reject].idxmin() if can_reject.any() else None
        detail = f" The nearest is {nearest}, which rejects up to {worst[nearest]:.1%}." if nearest else ""
        return None, (
            f"No method can be believed: each rejects a true null more than {limit:.1%} of the time under some error "
            f"model, or can hardly ever reject. Too few {'clusters' if found.cluster else 'rows'} identify "
            f"{found.term}.{detail}"
        )
    # Power alone would always favour the method at the very edge of what is tolerated.
    sound = tolerated & (size.min(axis=1) >= WASTEFUL)
    holding = power[next(tier for tier in (sound & (worst <= HOLDS), sound, tolerated) if tier.any())]
    best = holding.index[holding >= holding.max() - _POWER_TIE][0]
    rank = "no other method holds its level as well"
    if len(holding) > 1:
        rank = "no method that holds its level as well is clearly more powerful"
    waste = "" if sound[best] else ", though it is conservative, so a large p-value says little"
    return best, (
        f"Use {best}: on this design it rejects a true null {size.loc[best].min():.1%} to {worst[best]:.1%} of the "
        f"time across the error models, and {rank}{waste}."
    )
