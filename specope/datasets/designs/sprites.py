"""Sprite images on the dSprites grid of factors: drawn here, or read from the real archive.

A sprite is a row of indices (scale, orientation, x position, y position).
"""

import math
import os
import zipfile
import zlib

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

SIDE = 64
FACTOR_SIZES = (6, 40, 32, 32)
SHAPES = ("square", "ellipse", "heart")
_CHUNK = 512


def factor_values(factors: NDArray[np.int64]) -> NDArray[np.float64]:
    """Scale in [0.5, 1], orientation in [0, 2 pi] and the two positions in [0, 1], [n, 4]."""
    share = factors / (np.array(FACTOR_SIZES) - 1)
    return share * [0.5, 2 * np.pi, 1, 1] + [0.5, 0, 0, 0]


def draw_sprites(shape: str, factors: NDArray[np.int64]) -> NDArray[np.uint8]:
    """Hearts or ellipses of about the archive's size, as 0/1 images [n, 64, 64]."""
    images = np.empty((len(factors), SIDE, SIDE), np.uint8)
    pixels = np.arange(SIDE, dtype=np.float32) + 0.5
    for start in range(0, len(factors), _CHUNK):
        values = factor_values(factors[start : start + _CHUNK]).astype(np.float32)
        scale, angle, column, row = values.T[:, :, None, None]
        right = (pixels[None, None, :] - 16 - 32 * column) / scale
        up = (16 + 32 * row - pixels[None, :, None]) / scale
        u = np.cos(angle) * right + np.sin(angle) * up
        v = np.cos(angle) * up - np.sin(angle) * right
        if shape == "ellipse":
            inside = (u / 13) ** 2 + (v / 6.5) ** 2 <= 1
        else:
            # The heart curve (u^2 + v^2 - 1)^3 = u^2 v^3, moved to turn about its centroid.
            u, v = u / 8.5, v / 8.5 + 0.29
            ring = u * u + v * v - 1
            inside = ring * ring * ring <= u * u * v * v * v
        images[start : start + _CHUNK] = inside
    return images


def read_sprites(
    archive: str | os.PathLike[str], shape: str, factors: NDArray[np.int64]
) -> NDArray[np.uint8]:
    """The same sprites from the dSprites .npz, which stores every combination in order.

    The 3 GB of images are streamed, and the archive's pickled metadata is never opened.
    """
    sizes = (len(SHAPES), *FACTOR_SIZES)
    rows = np.ravel_multi_index((np.full(len(factors), SHAPES.index(shape)), *factors.T), sizes)
    wanted, inverse = np.unique(rows, return_inverse=True)
    images = np.empty((len(wanted), SIDE * SIDE), np.uint8)
    try:
        with zipfile.ZipFile(archive) as bundle, bundle.open("imgs.npy") as stream:
            old = npy.read_magic(stream) == (1, 0)
            header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
            if header != ((math.prod(sizes), SIDE, SIDE), False, np.dtype(np.uint8)):
                raise ValueError(f"its images have shape {header[0]} and type {header[2]}")
            origin = stream.tell()
            for image, row in zip(images, wanted.tolist(), strict=True):
                stream.seek(origin + row * image.size)
                image[:] = np.frombuffer(stream.read(image.size), np.uint8)
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"`archive` {os.fspath(archive)!r} cannot be read as dSprites ({error}). Give the path "
            "of dsprites_ndarray_co1sh3sc6or40x32y32_64x64.npz, or omit it to use drawn sprites."
        ) from error
    return images[inverse].reshape(-1, SIDE, SIDE)
