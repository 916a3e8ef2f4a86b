"""The exact distribution of a clustered t statistic under normal errors, and its worst case."""
