"""Models: how the state moves and what the meters see."""
