"""Rows of cells as a tidy table."""
