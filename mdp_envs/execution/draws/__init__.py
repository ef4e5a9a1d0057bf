"""Replacing random generators, so that each draw goes to the run in progress."""
