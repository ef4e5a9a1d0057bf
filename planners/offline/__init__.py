"""Improving a policy from its own log, with no model. Every figure here is an estimate."""

from mdp_envs.internal.pickles import moved_modules
from planners.offline.columns import as_name as as_name
from planners.offline.columns import read_names as read_names
from planners.offline.improve import improve_from_log
from planners.offline.record import record_log
from planners.offline.results import Change, Improvement

__all__ = ["Change", "Improvement", "improve_from_log", "record_log"]

moved_modules(__name__, {f"{__name__}._names": "names"})
