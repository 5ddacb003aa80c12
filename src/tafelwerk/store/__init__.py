"""The warehouse: DuckDB file, archived deliveries, releases and lineage."""
