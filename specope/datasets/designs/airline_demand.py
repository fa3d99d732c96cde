"""The airline demand design of Hartford, Lewis, Leyton-Brown and Taddy (2017)."""

import numpy as np

from specope.datasets.designs.design import Array, IVDesign, check_count, check_range


def _season(time: Array) -> Array:
    offset = time - 5
    return 2 * (offset**4 / 600 + np.exp(-4 * offset**2) + time / 10 - 2)


def _sales(price: Array, time: Array, customer: Array) -> Array:
    return 100 + (10 + price) * customer * _season(time) - 2 * price


def demand(n: int = 5000, *, rho: float = 0.5, seed: int = 0) -> IVDesign:
    """Ticket sales (y) against price (x), with the cost of fuel (z) as the instrument.

    The covariates are the time of year and the type of customer. The test points are the usual
    grid of 20 prices from 10 to 25, 20 times and 7 types.

    Args:
        rho: The correlation between the shocks to price and to sales.
    """
    check_count("n", n)
    check_range("rho", rho, -1, 1)
    rng = np.random.default_rng(seed)
    time = rng.uniform(0, 10, n)
    customer = rng.integers(1, 8, n).astype(np.float64)
    fuel, shock, noise = rng.standard_normal((3, n))
    price = 25 + (fuel + 3) * _season(time) + shock
    sales = _sales(price, time, customer)
    axes = np.linspace(10, 25, 20), np.linspace(0, 10, 20), np.arange(1.0, 8.0)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    return IVDesign(
        name=f"airline demand, rho {rho:g}",
        x=price[:, None],
        y=sales + rho * shock + np.sqrt(1 - rho**2) * noise,
        z=fuel[:, None],
        h=sales,
        covariates=np.column_stack([time, customer]),
        x_test=grid[:, :1],
        covariates_test=grid[:, 1:],
        h_test=_sales(*grid.T),
    )
