"""Positions on the Earth: distances, means, outliers and grids."""
