"""Plots, the derivation report and exports."""
