"""How the rows of a linear fit were sampled: their weights, and the clusters that they fall in."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from specope.npiv.inputs import Array, as_numbers, check_rows_match, check_weights


@dataclass(frozen=True, eq=False)
class Sampling:
    """Rows of weight 0 are left out of `roots` and `clusters`, as they are of `Rows`.

    Attributes:
        roots: The square roots of the weights, whose mean is 1, [n, 1].
        clusters: For each way of clustering, the number of each row's cluster.
    """

    roots: Array
    clusters: tuple[Array, ...]

    @classmethod
    def of(cls, y: Any, clusters: Any, sample_weight: Any) -> Self:
        given, arrays = {"y": y}, {"y": as_numbers(y, "y")}
        if clusters is not None:
            given["clusters"], arrays["clusters"] = clusters, _labels(clusters)
        if sample_weight is not None:
            given["sample_weight"], arrays["sample_weight"] = (
                sample_weight,
                check_weights(sample_weight),
            )
        check_rows_match(given, arrays)
        weights = arrays.get("sample_weight", np.ones(len(arrays["y"])))
        kept = weights > 0
        ways = tuple(map(_numbered, arrays["clusters"][kept].T)) if clusters is not None else ()
        if any(way.max() == 0 for way in ways):
            raise ValueError(
                "`clusters` puts every row in one cluster, which says nothing of the noise. Give "
                "each independent group of rows its own label, or leave `clusters` out."
            )
        return cls(np.sqrt(weights[kept] / weights[kept].mean())[:, None], ways)

    def weighted(self, columns: Array) -> Array:
        return columns * self.roots

    def covariance(self, scores: Array) -> Array:
        """That of the sum of the rows of `scores` [n, d]."""
        if not self.clusters:
            return scores.T @ scores
        covariance = sum(_within(way, scores) for way in self.clusters)
        if len(self.clusters) == 2:  # Rows that share both clusters were counted twice.
            first, second = self.clusters
            covariance -= _within(_numbered(first * (second.max() + 1) + second), scores)
        return np.asarray(covariance)


def _within(clusters: Array, scores: Array) -> Array:
    sums = np.column_stack([np.bincount(clusters, column) for column in scores.T])
    return sums.T @ sums


def _numbered(labels: Array) -> Array:
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])


def _labels(clusters: Any) -> Array:
    """[n, ways], of numbers, text or dates."""
    labels = np.asarray(clusters, dtype=None if isinstance(clusters, np.ndarray) else object)
    labels = labels[:, None] if labels.ndim == 1 else labels
    if labels.ndim != 2 or labels.shape[1] not in (1, 2):
        raise ValueError(
            f"`clusters` has shape {labels.shape}. Give a label for each row, or two columns of "
            "labels to cluster in two ways."
        )
    missing = clusters.isna() if hasattr(clusters, "isna") else labels != labels
    missing = np.asarray(missing).reshape(labels.shape) | np.vectorize(_is_none, "?")(labels)
    if missing.any():
        raise ValueError(
            f"Row {missing.any(1).argmax()} of `clusters` is missing. Give every row a label."
        )
    return labels


def _is_none(label: Any) -> bool:
    return label is None
