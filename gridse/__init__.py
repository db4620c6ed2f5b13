"""Static and dynamic state estimation of power grids."""
