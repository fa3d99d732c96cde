import io
import zipfile

import numpy as np
import pytest

from specope.datasets import designs
from specope.datasets.designs import sprites
from specope.datasets.designs.sprite_design import aspect, h_old

MAKERS = {
    "synthetic": lambda **k: designs.synthetic_operator(20_000, **k),
    "fourier": lambda **k: designs.fourier_mode(20_000, **k),
    "demand": lambda **k: designs.demand(20_000, **k),
    "dsprites": lambda **k: designs.dsprites(1000, n_test=5, **k),
}


def t_statistics(error, columns):
    products = error[:, None] * (columns - columns.mean(0))
    return np.abs(products.mean(0) / products.std(0)) * np.sqrt(len(error))


@pytest.mark.parametrize("name", MAKERS)
def test_the_error_is_unrelated_to_z_but_not_to_x(name):
    design = MAKERS[name](seed=1)
    error, x = design.y - design.h, design.x.reshape(len(design.x), -1)
    waves = np.hstack([f(k * design.z) for k in range(1, 8) for f in (np.sin, np.cos)])
    assert t_statistics(error, np.hstack([design.z, waves])).max() < 4
    assert t_statistics(error, np.column_stack([x, design.h])).max() > 7
    np.testing.assert_array_equal(MAKERS[name](seed=1).y, design.y)
    assert design.mse(design.h_test + 2) == pytest.approx(4)
    with pytest.raises(ValueError, match="one number for each row"):
        design.mse(design.h_test[:, None])


def test_synthetic_rows_have_the_stated_spectrum_and_coefficients():
    design = designs.synthetic_operator(300_000, c_sigma=0.4, c_alpha=5, rank=4)
    x, z = (np.sqrt(2) * np.sin(a * [1, 2, 3]) for a in (design.x, design.z))
    _, values, right = np.linalg.svd(z.T @ x / len(x))
    np.testing.assert_allclose(values, design.singular_values[1:], atol=0.01)
    assert values[-1] / values[0] == pytest.approx(0.4, abs=0.03)
    alpha = np.abs(right @ x.T @ design.h / len(x))
    np.testing.assert_allclose(alpha, np.array([1, 3, 5]) / np.sqrt(35), atol=0.04)
    assert design.constant_mse == pytest.approx(1)


def test_fourier_rows_have_the_stated_spectrum():
    design = designs.fourier_mode(100_000, mode=3, blur=0.4)
    observed = np.cos((design.x - design.z) * np.arange(4)).mean(0)
    np.testing.assert_allclose(observed, design.singular_values[:7:2], atol=0.01)


def test_demand_at_a_point_worked_by_hand():
    design = designs.demand(10)
    assert (design.x_test[0, 0], *design.covariates_test[0]) == (10, 0, 1)
    assert design.h_test[0] == pytest.approx(100 + 20 * 2 * (625 / 600 - 2) - 20)
    assert design.h_test.shape == (2800,)


@pytest.mark.parametrize("shape", ["heart", "ellipse"])
def test_sprites_follow_their_factors(shape):
    factors = np.array([[5, 0, 0, 31], [0, 0, 0, 31], [5, 7, 31, 0], [5, 29, 31, 31]])
    images = sprites.draw_sprites(shape, factors)
    centres = [np.argwhere(image).mean(0) + 0.5 for image in images]
    np.testing.assert_allclose(centres, [[48, 16], [48, 16], [16, 48], [48, 48]], atol=0.6)
    areas = images.sum((1, 2))
    np.testing.assert_allclose(areas / areas[0], [1, 0.25, 1, 1], atol=0.05)


def test_structural_functions():
    image = np.zeros((1, 64, 64))
    image[0, :10, 0] = image[0, :20, 48] = 1
    assert h_old(image) == pytest.approx((20**2 - 3000) / 500)
    lying, standing = aspect(
        sprites.draw_sprites("ellipse", np.array([[5, 0, 9, 9], [5, 10, 9, 9]]))
    )
    assert lying > 1.2
    assert lying * standing == pytest.approx(1, abs=0.03)
    old, new = (designs.dsprites(1000, target=target, n_test=1).h for target in ("old", "new"))
    assert (new.mean(), new.std()) == pytest.approx((old.mean(), old.std()), abs=1)


def test_archive_rows_are_found_by_their_factors(tmp_path, monkeypatch):
    """An archive in the real one's layout and order, on a smaller grid of factors."""
    sizes = (2, 3, 2, 4)
    monkeypatch.setattr(sprites, "FACTOR_SIZES", sizes)
    monkeypatch.setattr("specope.datasets.designs.sprite_design.FACTOR_SIZES", sizes)
    every = np.array(list(np.ndindex(sizes)))
    drawn = [sprites.draw_sprites(shape, every) for shape in ("ellipse", "heart")]
    path = tmp_path / "sprites.npz"
    np.savez_compressed(path, imgs=np.concatenate([0 * drawn[0], *drawn]), metadata=np.array({}))
    read, own = (designs.dsprites(50, n_test=5, archive=source) for source in (path, None))
    np.testing.assert_array_equal(read.x, own.x)
    np.testing.assert_array_equal(sprites.read_sprites(path, "ellipse", every), drawn[0])
    assert (read.name, own.name) == ("h_old on dSprites", "h_old on drawn sprites")

    short, wrong = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(short, "w") as cut:
        cut.writestr("imgs.npy", whole.read("imgs.npy")[:-100_000])
    np.savez(wrong, imgs=drawn[0])
    for content in (path.read_bytes()[:-50], short.getvalue(), wrong.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cannot be read as dSprites"):
            designs.dsprites(50, archive=path)


@pytest.mark.parametrize(
    ("maker", "name", "value"),
    [
        (designs.synthetic_operator, "c_sigma", 1.5),
        (designs.fourier_mode, "n", 0),
        (designs.demand, "rho", float("nan")),
        (designs.dsprites, "target", "heart"),
    ],
)
def test_bad_arguments_are_named(maker, name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        maker(**{name: value})
