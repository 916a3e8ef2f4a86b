"""The constants of the disturbance models that the audit and a fit's cautions share."""

ALPHA = 0.05
CORRELATION = 0.3
"""Under `correlated` errors, the share of the variance that is a shock to the whole cluster."""
ALTERNATIVE = 2.8
"""In true standard errors: where a test that knew the variance would have 80% power."""
NO_LEVERAGE = 1e-14
"""A unit with less than this share of an estimate's weight has none."""
NO_VARIANCE = 1e-8
"""A standard error under this part of the one that iid disturbances would give is only rounding."""
