"""Runs that train nothing, for the tests of workers."""

import os
import time
from pathlib import Path

from planners.experiments.run import Job, Trained


class StandIn(Job):
    """As its agent says, it ends at once, kills its process, or waits while it is wanted."""

    def _train(self):
        if self.agent == "die":
            os._exit(1)
        if self.agent == "wait":
            Path(self.env, f"started-{self.seed}").touch()
            while self.is_wanted():
                time.sleep(0.05)
            Path(self.env, f"stopped-{self.seed}").touch()
        return Trained({"seed": self.seed, "pid": os.getpid()}, {})


def stand_ins(*agents, folder=""):
    return [StandIn(agent, folder, seed, None, None, {}) for seed, agent in enumerate(agents)]
