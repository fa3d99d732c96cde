"""Shorthands for calling a policy as the estimators do."""

from specope.policies import bind


def discrete(pi, k=2, seed=0):
    return bind(pi, discrete=True, n_actions=k, action_dim=None, seed=seed, name="new")


def continuous(pi, m=1, seed=0):
    return bind(pi, discrete=False, n_actions=None, action_dim=m, seed=seed, name="new")
