"""Policy records as a relation that DuckDB reads."""
