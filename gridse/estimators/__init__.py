"""The estimators, their registry and the driver that runs them."""
