import numpy as np
import pytest
import torch
from policies.bound import continuous, discrete
from torch import distributions as D
from torch import nn

from specope.policies import PolicyError, TorchPolicy

OBS = np.random.default_rng(0).normal(size=(200, 3))


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("logged", ["<f4", "<f8", ">f8"])
def test_floats_arrive_in_the_modules_dtype(dtype, logged):
    net = nn.Sequential(nn.Linear(3, 2), nn.Softmax(-1))
    expected = net(torch.tensor(OBS).float()).detach()
    probs = discrete(net.to(dtype)).probabilities(OBS.astype(logged))
    np.testing.assert_allclose(probs, expected, atol=0.01)


def test_tensors_go_to_the_modules_device():
    policy = TorchPolicy(nn.Linear(3, 2, device="meta"), lambda x: x)
    tensors = policy({"x": OBS, "id": np.arange(200)})
    assert {tensor.device.type for tensor in tensors.values()} == {"meta"}


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint32, np.int64])
def test_state_ids_index_an_embedding(dtype):
    net = nn.Embedding.from_pretrained(torch.tensor([[1.0, 0.0], [0.25, 0.75]]))
    probs = discrete(net).probabilities(np.array([1, 0, 1], dtype))
    assert probs[:, 1].tolist() == [0.75, 0, 0.75]


def test_images_stay_bytes_in_their_structure():
    log = {"image": np.full((4, 5, 5, 3), 255, np.uint8), "rest": (OBS[:4],)}
    tensors = TorchPolicy(nn.Linear(1, 1), lambda x: x)(log)
    assert (tensors["image"].dtype, tensors["rest"][0].dtype) == (torch.uint8, torch.float32)


def test_each_submodules_mode_is_restored_even_after_a_failure():
    def check(x):
        assert not torch.is_grad_enabled()
        return x

    net = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Dropout(0.9), Apply(check))
    with torch.no_grad():
        expected = net.eval()(torch.tensor(OBS).float())
    for root, odd_one in ((True, 0), (False, 1), (False, 2)):
        net.train(root)
        net[odd_one].train(not root)
        modes = [module.training for module in net.modules()]
        for pi in (net, net.forward):
            np.testing.assert_allclose(continuous(pi, m=2).actions(OBS), expected, atol=1e-6)
        with pytest.raises(PolicyError):
            continuous(net, m=2).actions(OBS[:, :2])
        assert [module.training for module in net.modules()] == modes
    assert net[1].num_batches_tracked == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda x: D.Categorical(logits=torch.stack([0 * x[:, 0], x[:, 0]], -1)),
        lambda x: D.OneHotCategorical(logits=torch.stack([0 * x[:, 0], x[:, 0]], -1)),
        lambda x: D.Bernoulli(logits=x[:, 0]),
        lambda x: D.Independent(D.Bernoulli(logits=x[:, :1]), 1),
    ],
)
def test_distributions_over_labels_give_exact_probabilities(make):
    policy = discrete(Apply(make))
    np.testing.assert_allclose(policy.probabilities(OBS)[:, 1], 1 / (1 + np.exp(-OBS[:, 0])))
    assert not policy.sampled
    with pytest.raises(PolicyError, match="distribution over discrete"):
        continuous(Apply(make), m=2).actions(OBS)


def test_continuous_distributions_are_sampled():
    net = Apply(lambda x: D.TransformedDistribution(D.Normal(x, 0.5), D.TanhTransform()))
    actions = np.arctanh(continuous(net).actions(np.full((20_000, 1), 0.3)))
    assert (actions.mean(), actions.std()) == pytest.approx((0.3, 0.5), abs=0.015)


def test_logits_are_never_guessed_at():
    with pytest.raises(PolicyError, match="softmax"):
        discrete(nn.Linear(3, 2)).probabilities(OBS)


def test_a_recurrent_layer_that_runs_along_the_batch_is_refused():
    lstm = nn.LSTM(3, 2)
    with pytest.raises(PolicyError, match="recurrent"):
        continuous(TorchPolicy(lstm, lambda x: lstm(x)[0]), m=2).actions(OBS)
