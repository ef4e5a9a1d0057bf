"""The recent steps of an episode, which an environment keeps for its pictures."""

Move = tuple[int, int, float]  # the state that was left, the action, and the reward
MOVES_KEPT = 40  # the most that any scene looks back
