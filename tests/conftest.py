import pytest
import torch

# The networks are tiny, and the suite runs one worker on each core.
torch.set_num_threads(1)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPECOPE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
