"""Binned scatter plots."""
