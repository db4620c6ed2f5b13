"""Questions about a grid and its meters: checks, placement, diagnosis, control."""
