"""Estimates that are linear in the outcome, θ = a'y: all that the jackknives, exact rates and the audit ask."""
