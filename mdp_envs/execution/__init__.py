"""Running users' code under control: saving and restoring state, draws, and tracing."""
