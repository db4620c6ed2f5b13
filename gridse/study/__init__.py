"""Studies and estimates from recorded data: settings, running, storing, metrics."""
