"""Keypoints, on spots whose places are known."""

import pytest
import torch

from specope.ope.representation import Keypoints


def frames_with(*spots, noise=8.0, width=1.8):
    """Each spot is its x and y [n] in pixels."""
    places = torch.arange(32.0)

    def bump(centres):
        return (-((centres[:, None] - places) / width).square() / 2).exp()

    light = sum(200 * bump(y)[:, :, None] * bump(x)[:, None] for x, y in spots)
    return (light + noise * torch.randn_like(light))[:, None]


@pytest.fixture
def x():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield 10 + 12 * torch.rand(500)


def first_x(frames):
    """What the filter for a bright patch reads before any training."""
    return Keypoints.fit(frames)(frames)[:, 0].detach()


@pytest.mark.parametrize("width", [1.0, 1.8, 5.0])
def test_a_spot_of_any_size_is_followed(x, width):
    frames = frames_with((x, x[torch.randperm(len(x))]), width=width)
    assert torch.corrcoef(torch.stack([first_x(frames), x]))[0, 1] > 0.98


def test_two_spots_that_look_alike_are_read_as_their_middle(x):
    frames = frames_with((x - 5, 8 + 0 * x), (x + 5, 23 + 0 * x))
    assert torch.corrcoef(torch.stack([first_x(frames), x]))[0, 1] > 0.99


def test_frames_in_which_nothing_happens_read_as_0():
    frames = torch.full((20, 2, 12, 12), 7.0)
    assert not Keypoints.fit(frames)(frames).any()
