"""The ``.csv`` format: one row per transition."""

from mdp_envs.formats.csv.reader import read
from mdp_envs.formats.csv.writer import write

__all__ = ["read", "write"]
