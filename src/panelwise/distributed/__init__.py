"""The same sums as in memory, gathered by Dask."""
