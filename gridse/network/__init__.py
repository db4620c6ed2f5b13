"""Grids, their loaders, load profiles and the power flow."""
