"""Generator and controller equations, their data, events and simulation."""
