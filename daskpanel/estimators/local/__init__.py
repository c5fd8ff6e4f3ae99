"""Internal: local polynomial regression with a nearest-neighbour bandwidth."""
