"""The constants that the audit and a fit's cautions share."""

ALPHA = 0.05
"""The level at which tests are judged."""
CORRELATION = 0.3
"""Under `correlated` disturbances, the part of the variance that is a shock to the whole cluster.

In clusters of more than a few rows the shock then dominates, so a larger value would change little.
"""
ALTERNATIVE = 2.8
"""In true standard errors: 1.96 + 0.84, where a test that knew the variance would have 80% power."""
NO_LEVERAGE = 1e-14
"""A partial leverage below this is rounding: the unit has no part in the estimate."""
NO_VARIANCE = 1e-8
"""A standard error under this part of the one that iid disturbances would give is only rounding."""
