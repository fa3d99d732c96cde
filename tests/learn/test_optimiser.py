import torch

from specope.learn.networks import StackedLinear
from specope.learn.optimiser import Adam, Soap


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
