"""Portfolios of funds sorted on their characteristics."""
