"""Covariances, tests, bootstraps, diagnostics and the audit."""
