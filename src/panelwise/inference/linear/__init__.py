"""Estimates that are linear in the outcome, θ = a'y: all that the jackknives, the exact distributions and the audit
ask.
"""
