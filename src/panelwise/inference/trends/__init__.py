"""Confidence intervals that allow for a violation of parallel trends (Rambachan and Roth 2023)."""
