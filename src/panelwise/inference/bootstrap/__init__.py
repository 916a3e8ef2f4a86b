"""The wild and pairs bootstraps of a fit, and the resampling of any statistic."""
