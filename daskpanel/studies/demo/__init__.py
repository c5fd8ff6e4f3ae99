"""The demo: each method answers one question on simulated data with a known truth."""
