"""One-dimensional designs on [-pi, pi] whose operators have known singular systems."""

import numpy as np

from specope.datasets.designs.design import Array, IVDesign, check_count, check_range

_TEST_POINTS = 2000


def _grid(n: int) -> Array:
    return (np.arange(n) + 0.5) * (2 * np.pi / n) - np.pi


def _sines(points: Array, count: int) -> Array:
    """[n, count], orthonormal under the uniform distribution."""
    return np.sqrt(2) * np.sin(np.outer(points, np.arange(1, count + 1)))


def _rotation(size: int, rng: np.random.Generator) -> Array:
    q, r = np.linalg.qr(rng.standard_normal((size, size)))
    return q * np.sign(np.diag(r))


def synthetic_operator(
    n: int = 50_000,
    *,
    c_sigma: float = 0.8,
    c_alpha: float = 5.0,
    rank: int = 11,
    noise_variance: float = 0.2,
    seed: int = 0,
) -> IVDesign:
    """The design of Meunier et al.: T = 1 x 1 + sum of sigma_i u_i x v_i, h = sum of alpha_i v_i.

    sigma_1 is as large as a valid density allows, which is near 0.1. h has mean 0 and variance 1.

    Args:
        c_sigma: The last singular value over the first. They fall linearly.
        c_alpha: The last coefficient of h over the first. Above 1, h leans on the weak directions.
        rank: The rank of T, the constant included.
    """
    check_count("n", n)
    check_count("rank", rank, 2)
    check_range("c_sigma", c_sigma, 0, 1)
    check_range("c_alpha", c_alpha, 0)
    check_range("noise_variance", noise_variance, 0)
    rng = np.random.default_rng(seed)
    k = rank - 1
    left, right = _rotation(k, rng), _rotation(k, rng)
    sigma, alpha = np.linspace(1, c_sigma, k), np.linspace(1, c_alpha, k)
    alpha /= np.linalg.norm(alpha)
    # The sum is odd in x, so keeping it above -1 also keeps the density below 2.
    mesh = _sines(_grid(max(64 * k, 512)), k)
    sigma *= 0.99 / np.abs((mesh @ left * sigma) @ (mesh @ right).T).max()

    z, x = rng.uniform(-np.pi, np.pi, (2, n))
    u = _sines(z, k) @ left
    tilt = (u * sigma * (_sines(x, k) @ right)).sum(1)
    # The densities at x and -x sum to 2, so a rejected draw is reflected instead of redrawn.
    x = np.where(rng.random(n) < (1 + tilt) / 2, x, -x)

    x_test = _grid(_TEST_POINTS)
    return IVDesign(
        name=f"synthetic operator, c_sigma {c_sigma:g}, c_alpha {c_alpha:g}",
        x=x[:, None],
        # The error is E[h | z] - h(x) + noise, so a regression of y on x finds almost nothing.
        y=u @ (sigma * alpha) + np.sqrt(noise_variance) * rng.standard_normal(n),
        z=z[:, None],
        h=_sines(x, k) @ right @ alpha,
        x_test=x_test[:, None],
        h_test=_sines(x_test, k) @ right @ alpha,
        singular_values=np.concatenate([[1.0], sigma]),
    )


def fourier_mode(
    n: int = 10_000,
    *,
    mode: int = 5,
    blur: float = 0.3,
    confounding: float = 0.7,
    noise: float = 0.3,
    seed: int = 0,
) -> IVDesign:
    """h(x) = sin(mode x + phase), where x is z plus Gaussian noise, wrapped round the circle.

    The singular functions are the Fourier modes, with values exp(-(k blur)^2 / 2). So h lies in
    the leading `d` of them only if 2 mode + 1 <= d.

    Args:
        blur: The standard deviation of x given z.
        confounding: The weight in y of the standard normal that moves x away from z. An equal
            weight goes to the part of h(x) that z does not predict, with its sign reversed.
        noise: The standard deviation of the independent noise in y.
    """
    check_count("n", n)
    check_count("mode", mode)
    for name, value in {"blur": blur, "confounding": confounding, "noise": noise}.items():
        check_range(name, value, 0)
    rng = np.random.default_rng(seed)
    phase = rng.uniform(0, 2 * np.pi)
    z = rng.uniform(-np.pi, np.pi, n)
    shift, error = rng.standard_normal((2, n))
    x = (z + blur * shift + np.pi) % (2 * np.pi) - np.pi
    singular = np.exp(-0.5 * (blur * np.arange(2 * mode + 1)) ** 2)
    h = np.sin(mode * x + phase)
    residual = h - singular[mode] * np.sin(mode * z + phase)
    x_test = _grid(_TEST_POINTS)
    return IVDesign(
        name=f"Fourier mode {mode}",
        x=x[:, None],
        y=h + confounding * (shift - residual) + noise * error,
        z=z[:, None],
        h=h,
        x_test=x_test[:, None],
        h_test=np.sin(mode * x_test + phase),
        singular_values=np.repeat(singular, 2)[1:],
    )
