"""Staggered difference-in-differences: imputation, Callaway-Sant'Anna, and all that makes them linear estimates."""
