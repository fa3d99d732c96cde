"""The file of a prepared log: its sample, other releases, and what is refused."""

import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
import toys
from storage.logs import QUICK

from specope import (
    Dataset,
    IterativeNPIVEvaluator,
    load_dataset,
    load_prepared,
    load_result,
    prepare,
)
from specope.data.formats import native
from specope.ope.simulator import tuning
from specope.storage import envelope, prepared_file

SAMPLES = Path(__file__).parents[1] / "data/results"
RELEASE = "specope.storage.prepared.__version__"
POLICY = toys.coin(0.8)


@pytest.fixture(scope="module")
def log():
    return Dataset(**toys.switch(20, 5, noise=0.5))


@pytest.fixture(scope="module")
def prepared(log):
    return prepare(log, 0.5, table=False, simulator=False, **QUICK)


@pytest.fixture
def path(prepared, tmp_path):
    prepared.save(tmp_path / "prepared")
    return tmp_path / "prepared"


def refusal(path, data=None):
    if data is not None:
        path.write_bytes(data)
    with pytest.raises(ValueError, match=path.name) as caught:
        load_prepared(path)
    return str(caught.value).removeprefix(f"{path}: ")


def test_version_1_still_loads():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*prepared anew")
        prepared = load_prepared(SAMPLES / "prepared-v1.specope")
    result = prepared.evaluate(toys.constant(0.2))
    assert (result.gamma, result.horizon, result.level) == (0.9, 30, 0.9)
    assert (result.provenance.seed, result.provenance.settings["hidden"]) == (4, [8, 8])
    truth = sum(0.9**t * 0.4 * (1 - 0.5**t) for t in range(30))
    assert result.value == pytest.approx(truth, abs=0.4)


def test_saving_again_gives_the_same_bytes_under_one_checksum(path):
    data = path.read_bytes()
    load_prepared(path).save(path)
    assert path.read_bytes() == data
    checksum = data.partition(b'"crc32":"')[2][:8]
    assert zlib.crc32(data.replace(checksum, b"00000000", 1)) == int(checksum, 16)


@pytest.mark.parametrize("fault", ["another release", "other shapes"])
def test_weights_that_may_not_suit_are_learned_anew(prepared, path, monkeypatch, fault):
    dataset, contents, arrays = prepared_file.read(path)
    spoilt = {name: 0 * a if fault == "another release" else a[:0] for name, a in arrays.items()}
    release = "0.0.1" if fault == "another release" else contents["release"]
    prepared_file.write(path, dataset, contents | {"crc32": "0" * 8, "release": release}, spoilt)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loaded = load_prepared(path)
    notes = [w for w in caught if "by specope 0.0.1" in str(w.message)]
    assert len(notes) == (fault == "another release")
    assert loaded.evaluate(POLICY) == prepared.evaluate(POLICY)


def test_another_release_runs_the_backtest_again(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_STEPS", 12)
    prepare(toys.switch(40, 5), 0.5, method="wpdis", backtest=True).save(tmp_path / "prepared")
    stored = load_prepared(tmp_path / "prepared").backtest
    monkeypatch.setattr(RELEASE, "99")
    monkeypatch.setattr("specope.ope.results.provenance.__version__", "99")
    with pytest.warns(UserWarning, match="prepared anew"):
        again = load_prepared(tmp_path / "prepared").backtest
    assert again == stored
    assert again.result.provenance.version == "99" != stored.result.provenance.version


def test_a_later_format_asks_for_an_upgrade(prepared, path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(prepared_file, "VERSION", 2)
        prepared.save(path)
    assert "version 2, and this release reads up to 1; upgrade" in refusal(path)


def test_any_cut_or_changed_byte_is_called_damage(path):
    data = path.read_bytes()
    drawn = np.random.default_rng(0).integers(len(data), size=150)
    for place in [*range(120), *drawn, *range(-10, 0)]:
        assert refusal(path, data[:place]) == envelope.DAMAGED
        changed = bytearray(data)
        changed[place] ^= 0x41
        assert "damaged" in refusal(path, changed)
    assert refusal(path, data + b"\0") == envelope.DAMAGED


def test_each_kind_of_file_names_the_call_that_opens_it(log, path):
    for load in (load_result, load_dataset):
        with pytest.raises(ValueError, match=r"It is a prepared log.*`load_prepared`"):
            load(path)
    assert "`load_result`" in refusal(SAMPLES / "drift-v7.safetensors")
    log.save(path)
    assert "`load_dataset`" in refusal(path)
    assert "not a prepared log" in refusal(path, b"a,b\n1,2\n" * 9)
    assert "no such file" in refusal(path.with_name("absent"))
    assert "not a file" in refusal(path.parent)


def test_a_failed_save_keeps_the_old_file(prepared, path, monkeypatch):
    def run_out_of_room(dataset, temporary):
        temporary.write_text("half")
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(native, "write", run_out_of_room)
    with pytest.raises(OSError, match="No space"):
        prepared.save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


class Mine(IterativeNPIVEvaluator):
    name = "augspeciv"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial_q": lambda s, a: a, **QUICK}, "`initial_q` is a function"),
        ({"encoder": torch.nn.Linear(1, 2), **QUICK}, "`encoder` is a Linear"),
        ({"method": "dr", "q": lambda s, a: a}, "`q` is a function"),
        ({"method": Mine(**QUICK)}, "code of your own"),
    ],
)
def test_code_is_refused_by_name(log, tmp_path, options, message):
    prepared = prepare(log, 0.5, **options)
    with pytest.raises(ValueError, match=message):
        prepared.save(tmp_path / "prepared")
    assert not list(tmp_path.iterdir())


def test_a_callback_is_left_out(log, tmp_path):
    calls = []
    prepared = prepare(log, 0.5, method=IterativeNPIVEvaluator(callback=calls.append, **QUICK))
    prepared.save(tmp_path / "prepared")
    result = load_prepared(tmp_path / "prepared", device="cpu").evaluate(POLICY)
    assert not calls
    assert result == prepared.evaluate(POLICY)
