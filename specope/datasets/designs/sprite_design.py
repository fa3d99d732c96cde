"""The two dSprites designs: an image is the regressor, and its height is the confounder."""

import os

import numpy as np
from numpy.typing import NDArray

from specope.datasets.designs.design import Array, IVDesign, check_count
from specope.datasets.designs.sprites import (
    FACTOR_SIZES,
    SIDE,
    draw_sprites,
    factor_values,
    read_sprites,
)

_PIXEL_NOISE = 0.1
_SMOOTHING = 4.0
_CALIBRATION_ROWS = 2000


def h_old(images: Array) -> Array:
    """Grows with the sprite's area and its distance from the central column."""
    weights = np.abs(SIDE // 2 - np.arange(SIDE)) / (SIDE // 2)
    return ((images.sum(1) @ weights) ** 2 - 3000) / 500


def aspect(images: Array) -> Array:
    """The smoothed sprite's width over its height, which `h_new` rescales."""
    offsets = np.subtract.outer(np.arange(SIDE), np.arange(SIDE))
    kernel = np.exp(-0.5 * (offsets / _SMOOTHING) ** 2).astype(np.float32)
    ratios = []
    for start in range(0, len(images), 1024):
        smooth = kernel @ images[start : start + 1024] @ kernel
        ratios.append(np.linalg.norm(smooth.max(1), axis=1) / np.linalg.norm(smooth.max(2), axis=1))
    return np.concatenate(ratios).astype(np.float64)


def dsprites(
    n: int = 25_000,
    *,
    target: str = "old",
    n_test: int = 2000,
    archive: str | os.PathLike[str] | None = None,
    seed: int = 0,
) -> IVDesign:
    """Noisy 64 x 64 sprites (x), with their scale, orientation and x position as instruments.

    Args:
        target: "old" for `h_old` on hearts, which the leading singular functions span, or "new"
            for `h_new` on ellipses, which follows the orientation.
        archive: The path of the real dSprites .npz. Without it the sprites are drawn here, and
            the design's name says so.
    """
    check_count("n", n)
    check_count("n_test", n_test)
    if target not in ("old", "new"):
        raise ValueError(f"`target` is {target!r}, but must be 'old' or 'new'.")

    def sample(shape: str, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        factors: NDArray[np.int64] = rng.integers(FACTOR_SIZES, size=(count, 4))
        if archive is None:
            sprites = draw_sprites(shape, factors)
        else:
            sprites = read_sprites(archive, shape, factors)
        images = rng.standard_normal(sprites.shape, dtype=np.float32)
        images *= _PIXEL_NOISE
        images += sprites
        return images, factor_values(factors)

    rng = np.random.default_rng(seed)
    images, values = sample("heart" if target == "old" else "ellipse", n + n_test, rng)
    if target == "old":
        h = h_old(images)
    else:
        # One fixed sample gives h_new the mean and variance of h_old, whatever the seed and size.
        fixed = np.random.default_rng(0)
        old = h_old(sample("heart", _CALIBRATION_ROWS, fixed)[0])
        new = aspect(sample("ellipse", _CALIBRATION_ROWS, fixed)[0])
        h = old.mean() + old.std() * (aspect(images) - new.mean()) / new.std()
    return IVDesign(
        name=f"h_{target} on {'drawn sprites' if archive is None else 'dSprites'}",
        x=images[:n],
        y=h[:n] + 32 * (values[:n, 3] - 0.5) + np.sqrt(0.5) * rng.standard_normal(n),
        z=values[:n, :3],
        h=h[:n],
        x_test=images[n:],
        h_test=h[n:],
    )
