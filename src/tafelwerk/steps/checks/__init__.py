"""Checks that a recipe can put on a table."""
