"""Summaries, tables, plots and HTML."""
