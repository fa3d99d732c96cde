"""Shorthands for calling a policy as the estimators do."""

import numpy as np

from specope import Dataset
from specope.ope import Problem
from specope.policies import bind


def discrete(pi, k=2, seed=0):
    return bind(pi, discrete=True, n_actions=k, action_dim=None, seed=seed, name="new")


def continuous(pi, m=1, seed=0):
    return bind(pi, discrete=False, n_actions=None, action_dim=m, seed=seed, name="new")


def in_space(pi, space):
    """The policy bound as on a log with this action space, and that log's form of actions."""
    space.seed(0)
    log = Dataset(np.zeros(9), [space.sample() for _ in range(9)], np.zeros(9), action_space=space)
    return on_log(pi, log), log.action_form


def on_log(pi, log):
    return Problem(log, pi, 0.9).policy
