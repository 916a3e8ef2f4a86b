"""Least squares and singleton GMM."""
