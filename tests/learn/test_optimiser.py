import torch

from specope.learn.networks import StackedLinear
from specope.learn.optimiser import Adam, Soap, SparseAdam


def test_soap_solves_an_ill_conditioned_regression_on_which_adam_stalls():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=generator))[0]
    x = torch.randn(256, 8, generator=generator) * torch.logspace(0, -2.5, 8) @ turn
    truth, errors = torch.randn(2, 8, 3, generator=generator), {}
    for kind in (Adam, Soap):
        layer = StackedLinear(8, 3, 2, torch.Generator().manual_seed(1))
        optimiser = kind(layer.parameters())
        for step in range(400):
            optimiser.step((layer(x) - x @ truth).square().mean(), 0.05 * (1 - step / 400))
        errors[kind] = float((layer.weight.detach() - truth).abs().max())
    assert errors[Soap] < 0.05
    assert errors[Adam] > 0.5


def test_sparse_adam_drops_what_noise_asks_for_and_does_not_shrink_the_rest():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(2000, 30, generator=generator)
    y = x[:, :1] + torch.randn(2000, 1, generator=generator)
    least_squares = torch.linalg.lstsq(x, y).solution
    layer = StackedLinear(30, 1, 2, generator)
    optimiser = SparseAdam(layer.parameters(), [layer.weight])
    optimiser.threshold = torch.tensor([0.0, 3 * (100 / 2100) ** 0.5]).view(2, 1, 1)
    for step, rows in enumerate(torch.randint(2000, (1000, 100), generator=generator)):
        optimiser.step((layer(x[rows]) - y[rows]).square().mean(), 0.02 * (1 - step / 1000))
    plain, sparse = layer.weight.detach()
    assert (plain - least_squares).abs().max() < 0.02
    assert abs(sparse[0] - least_squares[0]) < 0.02
    assert sparse[1:].norm() < least_squares[1:].norm() / 4
