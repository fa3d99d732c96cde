import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from specope.learn.fourier import FourierFeatures
from specope.learn.neighbours import Cells, squared_distances


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
def test_a_point_falls_in_the_cell_of_its_nearest_anchor(convert):
    points, anchors = np.random.default_rng(0).normal(size=(2, 700, 3))
    squares = cdist(points, anchors, "sqeuclidean")
    np.testing.assert_allclose(squared_distances(points, anchors), squares, atol=1e-12)
    assert (Cells(convert(anchors)).cell_of(convert(points)) == squares.argmin(1)).all()


def test_fourier_features_give_a_gaussian_kernel():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(5, 2))
    features = FourierFeatures(2, np.full(20_000, 0.5), rng)(points)
    kernel = np.exp(-cdist(points, points, "sqeuclidean") / 8)
    np.testing.assert_allclose(features @ features.T / 10_000, kernel, atol=0.03)
