"""The corrections for each cluster's leverage that CR2, CR3 and their relatives share."""
