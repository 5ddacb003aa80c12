"""Trends, forecasts, generation tables and age shifts."""
