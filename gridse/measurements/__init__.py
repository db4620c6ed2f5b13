"""Meters, plans, noise, measurement tables and the measurement function."""
