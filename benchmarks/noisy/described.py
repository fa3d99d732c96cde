"""Noisy problems whose logs have further outcomes, or features for their actions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.special import expit

from benchmarks.noisy.problem import Problem, Rule, Step, always, either, noise, normal, toss
from specope import Dataset
from specope.data.arrays import Array

# From states and actions to each row's amount of an outcome.
Outcome = Callable[[Array, Array, Generator], Array]


@dataclass(frozen=True, kw_only=True)
class WithOutcomes(Problem):
    """Its log has the `outcomes`, and its truth is that of the one which is `valued`.

    Problems whose `logs` have one name differ in nothing else.
    """

    outcomes: Mapping[str, Outcome] = field(default_factory=dict)
    valued: str
    logs: str

    def log(self, seed: int) -> Dataset:
        log, rng = Problem.log(self, seed), np.random.default_rng([seed, 2])
        drawn = {
            name: own(log.observations, log.actions, rng) for name, own in self.outcomes.items()
        }
        return Dataset(**log.arguments() | {"outcomes": drawn, "initial_observations": None})

    @cached_property
    def truth(self) -> Any:
        def step(states: Array, actions: Array, rng: Generator) -> Any:
            found = self.step(states, actions, rng)
            amounts = self.outcomes[self.valued](states, actions, rng)
            return amounts if self.one_step else (amounts, *found[1:])

        return Problem.truth.func(replace(self, step=step))


@dataclass(frozen=True, kw_only=True)
class Catalogue(Problem):
    """Its rules give items [n], since a probability for each would not fit in memory.

    Attributes:
        logger: Unlike the policy, it also takes a generator.
        mean_step: The `step` with no noise in its reward, which makes the truth more exact.
    """

    features: Array
    mean_step: Step

    @cached_property
    def truth(self) -> Any:
        return Problem.truth.func(replace(self, step=self.mean_step))

    def _act(self, rule: Any, noise: float, states: Array, rng: Generator) -> tuple[Array, Array]:
        items = rule(states, rng) if rule is self.logger else rule(states)
        return items, np.ones(len(items))

    def log(self, seed: int) -> Dataset:
        log = Problem.log(self, seed).arguments()
        return Dataset(**log | {"action_features": self.features, "initial_observations": None})


@cache
def _sphere(items: int, size: int) -> Array:
    points = np.random.default_rng(7).standard_normal((items, size))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _softmax_logger(features: Array, strength: float) -> Any:
    """Draws by softmax(strength u·f), by rejection. u is the first columns of the state."""

    def draw(states: Array, rng: Generator) -> Array:
        tastes, left = strength * states[:, : features.shape[1]], np.arange(len(states))
        items = np.empty(len(states), np.int64)
        while len(left):
            items[left] = rng.integers(len(features), size=len(left))
            scores = (tastes[left] * features[items[left]]).sum(1)
            left = left[~toss(np.exp(scores - np.linalg.norm(tastes[left], axis=1)), rng)]
        return items

    return draw


def _nearest(features: Array, wanted: Rule) -> Rule:
    tree = KDTree(features)
    return lambda states: tree.query(wanted(states))[1]


def _direction(tastes: Array) -> Array:
    return tastes / (np.linalg.norm(tastes, axis=1)[:, None] + 1e-12)


def _best_match(features: Array, weights: Any, among: Any = slice(None)) -> Rule:
    """The item with the greatest u·f, which on a sphere is the nearest to u's direction."""
    items = np.arange(len(features))[among]
    nearest = _nearest(features[items], lambda s: _direction(s[:, : features.shape[1]] * weights))
    return lambda states: items[nearest(states)]


def _clicks(name: str, about: str, items: int, quality: float = 0.0) -> Catalogue:
    features, own = _sphere(items, 4), np.random.default_rng(8).standard_normal(items)

    def chance(s: Array, a: Array, rng: Generator) -> Array:
        return expit(0.8 * (s * features[a]).sum(1) - 3 + quality * own[a])

    return Catalogue(
        name=name,
        about=about,
        start=normal(4),
        step=lambda s, a, rng: toss(chance(s, a, rng), rng),
        mean_step=chance,
        logger=_softmax_logger(features, 0.8),
        policy=_best_match(features, [1, 1, 1, 0.3], own > 0.8 if quality else slice(None)),
        episodes=30_000,
        features=features,
        true_logs=20,
    )


_SONGS = _sphere(2000, 3)


def _song(s: Array, a: Array, rng: Generator, std: float = 1.0) -> tuple:
    match = (s * _SONGS[a]).sum(1)
    following = 0.7 * s - 0.3 * _SONGS[a] + 0.6 * noise(s, rng)
    rewards = np.tanh(match) + std * noise(match, rng)
    return rewards, following, toss(expit(-2 - 0.5 * match), rng)


_SIZES = _sphere(1000, 5)


def _fit(s: Array, a: Array, rng: Generator, std: float = 0.5) -> Array:
    return np.exp(-np.square(s / 2 - _SIZES[a]).sum(1)) + std * noise(a, rng)


_GOODS = np.c_[_sphere(800, 2), np.random.default_rng(9).lognormal(0, 0.5, 800)]
_ARTICLES = _sphere(3000, 6)


def _purchase(s: Array, a: Array) -> Array:
    """Its chance, by the style, the budget in the last column, and the price."""
    return expit((s[:, :2] * _GOODS[a, :2]).sum(1) + s[:, 2] - _GOODS[a, 2] - 1)


def _read(s: Array, a: Array, rng: Generator) -> Array:
    return 0.05 + 0.2 * ((s * _ARTICLES[a]).sum(1) > 1)


_RNG = np.random.default_rng(11)
_GARMENTS = np.random.default_rng(3).standard_normal((2000, 3))
_HOMES = np.c_[np.random.default_rng(10).uniform(-2, 2, (1500, 2)), _RNG.gamma(4, 0.25, 1500)]
_FILMS = 1.0 * (_RNG.random((1200, 7)) < 0.35)
_COURSES = np.c_[_RNG.uniform(-2, 2, 600), _sphere(600, 2)]
_JOBS, _RECIPES = _RNG.standard_normal((2500, 3)), _RNG.uniform(-1, 1, (900, 4))


def _snug(s: Array, a: Array, rng: Generator, std: float = 1.0) -> Array:
    return -np.abs(0.6 * s[:, :3] - _GARMENTS[a]).sum(1) + std * noise(a, rng)


def _booking(s: Array, a: Array, rng: Generator) -> Array:
    far = np.linalg.norm(s[:, :2] - _HOMES[a, :2], axis=1)
    return expit(0.5 - 0.7 * far - (1 + 0.5 * np.tanh(s[:, 2])) * _HOMES[a, 2])


def _minutes(s: Array, a: Array, rng: Generator) -> Array:
    liked = (s * _FILMS[a]).sum(1) / np.sqrt(1 + _FILMS[a].sum(1))
    return 10 * np.logaddexp(0, liked)


def _course(s: Array, a: Array, rng: Generator, std: float = 0.7) -> tuple:
    suited = np.exp(-np.square(s[:, 0] + 0.3 - _COURSES[a, 0]) / 2)
    following = 0.7 * s + 0.6 * noise(s, rng)
    following[:, 0] += 0.3 * suited
    liked = expit((s[:, 1:] * _COURSES[a, 1:]).sum(1))
    return 2 * suited * liked + std * noise(a, rng), following, False


def _hired(s: Array, a: Array, rng: Generator) -> Array:
    lacking = (_JOBS[a, :2] - s[:, :2]).clip(min=0).sum(1)
    return expit(-0.5 - 1.5 * lacking + 0.4 * _JOBS[a, :2].sum(1) - 0.5 * _JOBS[a, 2] ** 2)


def _taste(s: Array, a: Array, rng: Generator, std: float = 0.8) -> Array:
    worst = np.abs(np.tanh(s[:, :4]) - _RECIPES[a]).max(1)
    return 4 - 1.5 * worst + 0.3 * s[:, 4] + std * noise(a, rng)


def _any_of(features: Array) -> Any:
    return lambda states, rng: rng.integers(len(features), size=len(states))


def _month(s: Array, a: Array, rng: Generator) -> tuple:
    use = s[:, 0]
    following = 0.7 * s + 0.7 * noise(s, rng)
    following[:, 0] += 0.2 * a
    revenue = 30 * np.exp(0.2 * use + 0.4 * noise(use, rng))
    return revenue, following, toss(expit(-2.3 - 0.5 * use - 0.4 * a), rng)


_OFFER_OUTCOMES: dict[str, Outcome] = {
    "cost": lambda s, a, rng: (1 + 4 * a) * np.exp(0.4 * s[:, 1] + 0.5 * noise(a, rng)),
    "complaints": lambda s, a, rng: 1.0 * toss(0.01 + 0.08 * a * (s[:, 2] > 0.5), rng),
    "returns": lambda s, a, rng: np.sin(2 * s[:, 1]) * (2 * a - 1) * s[:, 0] + noise(a, rng),
}
_ABOUT_OUTCOMES = {
    "cost": "Monthly offers with churn, valued by their log-normal cost beside the revenue.",
    "complaints": "The same logs, by rare complaints behind a threshold that the revenue ignores.",
    "returns": "The same logs, by an outcome that is an interaction.",
}

PROBLEMS = [
    _clicks("items_500", "The `catalogue`, with the four features of each item.", 500),
    _clicks("items_50000", "The same with 50,000 items, most of them never logged.", 50_000),
    _clicks(
        "item_quality",
        "500 items differ by more than their features, and the policy keeps to the best fifth.",
        500,
        quality=0.4,
    ),
    Catalogue(
        name="playlist",
        about="2,000 songs over time. A song sates the taste for its like, and a poor one loses "
        "the listener.",
        start=normal(3),
        step=_song,
        mean_step=partial(_song, std=0.0),
        logger=_softmax_logger(_SONGS, 0.5),
        policy=_best_match(_SONGS, [1, 1, 0.3]),
        episodes=1500,
        steps=10,
        gamma=0.8,
        features=_SONGS,
        true_logs=100,
    ),
    Catalogue(
        name="ideal_item",
        about="1,000 items of five features. The reward falls in a bell around each user's ideal.",
        start=normal(5),
        step=_fit,
        mean_step=partial(_fit, std=0.0),
        logger=_softmax_logger(_SIZES, 0.5),
        policy=_best_match(_SIZES, 1),
        episodes=15_000,
        features=_SIZES,
        true_logs=20,
    ),
    Catalogue(
        name="priced_goods",
        about="Revenue from 800 goods with a style and a log-normal price.",
        start=normal(3),
        step=lambda s, a, rng: _GOODS[a, 2] * toss(_purchase(s, a), rng),
        mean_step=lambda s, a, rng: _GOODS[a, 2] * _purchase(s, a),
        logger=lambda s, rng: (len(_GOODS) * rng.random(len(s)) ** 2).astype(int),
        policy=_nearest(_GOODS, lambda s: np.c_[_direction(s[:, :2]), 1.3 * np.exp(0.3 * s[:, 2])]),
        episodes=20_000,
        features=_GOODS,
        true_logs=20,
    ),
    Catalogue(
        name="articles",
        about="3,000 articles of six features are read more past a threshold of interest, "
        "and the policy knows four of the features.",
        start=normal(6),
        step=lambda s, a, rng: toss(_read(s, a, rng), rng),
        mean_step=_read,
        logger=_softmax_logger(_ARTICLES, 0.5),
        policy=_best_match(_ARTICLES, [1, 1, 1, 1, 0, 0]),
        episodes=20_000,
        features=_ARTICLES,
        true_logs=20,
    ),
    Catalogue(
        name="garments",
        about="2,000 garments of three sizes. The reward has a kink at the best fit, and the "
        "policy is close to that.",
        start=normal(5),
        step=_snug,
        mean_step=partial(_snug, std=0.0),
        logger=_any_of(_GARMENTS),
        policy=_nearest(_GARMENTS, lambda s: 0.5 * s[:, :3]),
        episodes=15_000,
        features=_GARMENTS,
        true_logs=20,
    ),
    Catalogue(
        name="homes",
        about="1,500 homes are booked less with their distance and their price.",
        start=normal(4),
        step=lambda s, a, rng: toss(_booking(s, a, rng), rng),
        mean_step=_booking,
        logger=_any_of(_HOMES),
        policy=_nearest(_HOMES, lambda s: np.c_[0.8 * s[:, :2], np.full(len(s), 0.7)]),
        episodes=20_000,
        features=_HOMES,
        true_logs=20,
    ),
    Catalogue(
        name="films",
        about="1,200 films have up to seven genres, and the minutes watched are skewed.",
        start=normal(7),
        step=lambda s, a, rng: rng.exponential(_minutes(s, a, rng)),
        mean_step=_minutes,
        logger=lambda s, rng: (len(_FILMS) * rng.random(len(s)) ** 1.5).astype(int),
        policy=_nearest(_FILMS, lambda s: expit(s - 0.5)),
        episodes=20_000,
        features=_FILMS,
        true_logs=20,
    ),
    Catalogue(
        name="courses",
        about="Never tuned on. 600 courses over time, each with a level and a subject.",
        start=normal(3),
        step=_course,
        mean_step=partial(_course, std=0.0),
        logger=_any_of(_COURSES),
        policy=_nearest(_COURSES, lambda s: np.c_[s[:, 0], np.tanh(s[:, 1:])]),
        episodes=1500,
        steps=10,
        gamma=0.8,
        features=_COURSES,
        true_logs=100,
    ),
    Catalogue(
        name="jobs",
        about="Never tuned on. 2,500 jobs attract more as they ask for more, until the applicant "
        "lacks a skill.",
        start=normal(3),
        step=lambda s, a, rng: toss(_hired(s, a, rng), rng),
        mean_step=_hired,
        logger=_any_of(_JOBS),
        policy=_nearest(_JOBS, lambda s: np.c_[0.7 * s[:, :2], np.zeros(len(s))]),
        episodes=20_000,
        features=_JOBS,
        true_logs=20,
    ),
    Catalogue(
        name="recipes",
        about="Never tuned on. 900 recipes are rated by the flavour, of four, that suits least.",
        start=normal(5),
        step=_taste,
        mean_step=partial(_taste, std=0.0),
        logger=lambda s, rng: (len(_RECIPES) * rng.random(len(s)) ** 1.5).astype(int),
        policy=_nearest(_RECIPES, lambda s: 0.6 * s[:, :4]),
        episodes=12_000,
        features=_RECIPES,
        true_logs=20,
    ),
    *(
        WithOutcomes(
            name=f"offer_{name}",
            about=about,
            start=normal(3),
            step=_month,
            logger=always(0.4),
            policy=lambda s: either(s[:, 0] < 0.3),
            episodes=1500,
            steps=12,
            gamma=0.9,
            outcomes=_OFFER_OUTCOMES,
            valued=name,
            logs="offer",
        )
        for name, about in _ABOUT_OUTCOMES.items()
    ),
]
