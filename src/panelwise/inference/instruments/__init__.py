"""Diagnostics and tests for two-stage least squares."""
