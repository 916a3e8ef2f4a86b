"""Several results in one table: `build` fills a `Sheet`, and each format has a writer."""
