"""Actuarial methods on numpy arrays. Nothing here knows of files, SQL or Dagster."""
