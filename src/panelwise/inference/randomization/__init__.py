"""Randomization inference and placebo treatments: the estimate under other assignments of its treatment."""
