"""Derive mortality tables from insured and population data."""
