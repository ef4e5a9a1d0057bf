"""Finding, saving and restoring the state of an environment."""
