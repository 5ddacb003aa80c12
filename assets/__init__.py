"""The Dagster code location: recipes become assets, checks, jobs and a sensor."""
