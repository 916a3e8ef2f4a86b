"""The exact distribution of a clustered t statistic under normal disturbances, and its worst case."""
