"""Fixed effects: singletons, projection, degrees of freedom and leverage. No statistics."""
