"""The files themselves: samples of each version, and what is refused."""

import json
import pickle
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import toys
from storage.make_samples import as_frames

from specope import Comparison, Dataset, compare_policies, load_result, npiv
from specope.storage import envelope, save_result

SAMPLES = Path(__file__).parents[1] / "data/results"
EXPECTED = json.loads((SAMPLES / "expected-v1.json").read_text())


def sample(name):
    return SAMPLES / f"{name}-v1.safetensors"


@pytest.mark.parametrize("name", ["table", "drift", "image"])
def test_version_1_results_still_load(name):
    result, expected = load_result(sample(name)), EXPECTED[name]
    assert [result.value, *result.interval, result.stderr] == expected["numbers"]
    assert result.diagnostics.table == (name == "table")
    q = result.q(np.array(expected["observations"]), np.array(expected["actions"]))
    np.testing.assert_allclose(q, expected["q"], rtol=1e-3, atol=1e-3)


def test_the_version_1_table_holds_the_closed_form():
    """On Switch, always taking 1: Q(s, a) = s + gamma a + gamma^2 / (1 - gamma)."""
    q = load_result(sample("table")).q([[0], [0], [1], [1]], [0, 1, 0, 1])
    np.testing.assert_allclose(q, [8.1, 9, 9.1, 10], atol=1e-3)


def test_version_1_comparisons_still_load():
    table, expected = load_result(sample("comparison")), EXPECTED["comparison"]
    gap = table.difference("常に", "coin")
    assert table.ranking == ["常に", "coin"]
    assert [gap.value, *gap.interval] == pytest.approx(expected["gap"], rel=1e-9)
    assert table.baseline.value == expected["baseline"]
    assert table.results["coin"].q([[0], [1]], [1, 0]) == pytest.approx(expected["q"])


def assert_holds(new, old):
    """Whatever is in `old` is in `new` too, at any depth."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key])
    elif isinstance(old, list | tuple):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        np.testing.assert_equal(new, old)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.safetensors")), ids=lambda path: path.stem)
def test_each_sample_is_saved_again_whole_in_the_current_version(path, tmp_path):
    load_result(path).save(tmp_path / "again")
    (old, old_arrays), (new, arrays) = map(envelope.read, (path, tmp_path / "again"))
    assert_holds(
        (new, arrays), (old | {"version": envelope.VERSION, "crc32": new["crc32"]}, old_arrays)
    )


def test_version_2_says_how_much_rests_on_the_simulator():
    result = load_result(SAMPLES / "drift-v2.safetensors")
    assert 0 < result.diagnostics.simulator_share < 1
    assert 0 < result.diagnostics.novelty < 3
    assert result.q([[0.0]], [[0.2]]) == pytest.approx(result.value, abs=1e-3)
    assert result.value == pytest.approx(toys.drift_value(0.2), abs=3 * result.stderr)


def test_version_2_holds_a_result_with_no_q_and_few_diagnostics():
    path = SAMPLES / "own-v2.safetensors"
    result = load_result(path)
    assert (result.method, result.value, result.stderr) == ("constant", 4.5, 0.125)
    assert (result.history, result.diagnostics.effective_share) == ((4.0, 4.5), None)
    assert (result.level, result.horizon, result.provenance) == (0.95, None, None)
    assert envelope.read(path)[0]["version"] == 2


def test_the_file_is_plain_safetensors_with_the_documented_checksum():
    with safetensors.safe_open(sample("drift"), "np") as file:
        record = json.loads(file.metadata()["specope.result"], parse_constant=pytest.fail)
        assert file.get_tensor("0/q/trunk/hidden/0/weight").dtype == np.float32
    assert (record["version"], record["kind"]) == (1, "result")
    blank = sample("drift").read_bytes().replace(record["crc32"].encode(), b"00000000", 1)
    assert zlib.crc32(blank) == int(record["crc32"], 16)


def refusal(path, data=None):
    if data is not None:
        path.write_bytes(data)
    with pytest.raises(ValueError, match=path.name) as caught:
        load_result(path)
    return str(caught.value).removeprefix(f"{path}: ")


def test_any_cut_or_changed_byte_gets_one_sentence(tmp_path):
    data, path = sample("table").read_bytes(), tmp_path / "result"
    for place in [*range(100), *np.random.default_rng(0).integers(len(data), size=150), -1]:
        assert refusal(path, data[:place]) == envelope.DAMAGED
        changed = bytearray(data)
        changed[place] ^= 0x41
        assert "damaged" in refusal(path, changed)
    assert refusal(path, data + b"\0") == envelope.DAMAGED


def test_a_later_version_asks_for_an_upgrade(tmp_path, monkeypatch):
    result = load_result(SAMPLES / "own-v2.safetensors")
    with monkeypatch.context() as later:
        later.setattr(envelope, "VERSION", envelope.VERSION + 1)
        result.save(tmp_path / "result")
    assert "version 10, and this release reads up to 9; upgrade" in refusal(tmp_path / "result")


def test_other_files_are_named_for_what_they_are(tmp_path):
    path, x = tmp_path / "other", np.random.default_rng(0).normal(size=50)
    assert "no such file" in refusal(path)
    assert "not a file" in refusal(tmp_path)
    Dataset(**toys.switch(2)).save(path)
    assert "load_dataset" in refusal(path)
    npiv.TwoStageLeastSquares().fit(x, x + x**2, x).save(path)
    assert "load_model" in refusal(path)
    for data in (
        pickle.dumps(list(range(50))),
        safetensors.numpy.save({"x": x}),
        b"a,b\n1,2\n" * 9,
    ):
        assert "not a saved result" in refusal(path, data)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("observations", (0, 10**6, 10**6)),
        ("trunk/hidden/0/weight", (10**6, 0, 10**6)),
        ("trunk/hidden/1/weight", (0, 8, 10**12)),
        ("trunk/hidden/1/bias", (1, 1, 1)),
        ("readout/weight", (2, 9, 3)),
    ],
)
def test_sizes_that_no_data_backs_are_refused_before_allocation(name, shape, tmp_path):
    contents, arrays = envelope.read(sample("image"))
    arrays[f"0/q/{name}"] = np.zeros(shape, arrays[f"0/q/{name}"].dtype)
    envelope.write(tmp_path / "result", contents | {"crc32": "0" * 8}, arrays)
    assert "sizes of its arrays" in refusal(tmp_path / "result")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def run_out_of_room(self, data):
        self.write_text("half")
        raise OSError("No space left on device")

    (tmp_path / "result").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", run_out_of_room)
    with pytest.raises(OSError, match="No space"):
        load_result(sample("table")).save(tmp_path / "result")
    with pytest.raises(ValueError, match="not a dict"):
        save_result({}, tmp_path / "result")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_version_2_comparisons_still_load_and_say_why_they_have_no_groups():
    table = load_result(SAMPLES / "comparison-v2.safetensors")
    gap = table.difference("always", "coin")
    assert [gap.value, *gap.interval] == pytest.approx([4.3455862, 3.8100969, 4.8810755])
    with pytest.raises(ValueError, match="an earlier release"):
        table.by_group([0] * 40)


def test_version_3_holds_a_horizon_a_level_and_groups():
    table = load_result(SAMPLES / "comparison-v3.safetensors")
    now = table.results["now"]
    assert (now.horizon, now.level, now.method) == (5, 0.9, "logged")
    assert (now.provenance.version, now.provenance.columns) == ("0.3.0", ("lamp",))
    assert "only good to" in now.doubts[0]
    gap = table.by_group(np.arange(40) < 20)[True].difference("always", "now")
    assert [gap.value, *gap.interval] == pytest.approx([1.8535255, 1.1099882, 2.5889766])
    assert table.by_group("lamp").sizes == {0: 40}


@pytest.mark.parametrize("name", ["drift", "fqe"])
def test_version_7_holds_the_plan_the_state_values_and_the_ratio(name):
    result = load_result(SAMPLES / f"{name}-v7.safetensors")
    stages = [stage.name for stage in result.plan]
    assert (stages[0], "fit" in stages, stages[-1]) == ("prepare", True, "diagnose")
    # V(s) = V(0) + s / (1 - gamma / 2), and the policy settles at s = 0.4.
    truth = toys.drift_value(0.2) + np.array([0, 1])
    np.testing.assert_allclose(result.v([[0.0], [0.55]]), truth, atol=0.3)
    visited, avoided = result.ratio([[0.4], [-1.0]], [[0.2], [-0.9]])
    assert visited > 1 > avoided


def test_version_8_holds_a_discount_by_the_clock_outcomes_and_the_changes_of_action():
    result, discount = load_result(SAMPLES / "dated-v8.safetensors"), 0.9**2  # Two days a step.
    assert (result.per, result.average) == ("1D", False)
    assert result.value == pytest.approx(toys.switch_value(1, discount), abs=3 * result.stderr)
    assert result.outcomes["cost"].value == pytest.approx(3 / (1 - discount), rel=1e-3)
    assert result.action_changes.share == pytest.approx(0.5, abs=0.05)


def test_version_8_holds_the_value_that_ignores_the_confounding():
    """Action 1 pays 1, and a mood of 0 or 1 pays double. Of those who take it, 3 in 4 have it."""
    result = load_result(SAMPLES / "nudged-v8.safetensors")
    assert result.diagnostics.confounding == ("instruments",)
    assert result.interval[0] < 2 < result.interval[1]
    assert result.diagnostics.ignoring_confounding == pytest.approx(2.5, abs=0.1)


@pytest.mark.parametrize(
    ("version", "as_saved"),
    [(8, [8.099698, 8.999560, 9.099768, 9.999951]), (9, [8.099943, 8.997764, 9.100660, 10.0])],
)
def test_keypoints_read_frames_as_they_did_when_saved(version, as_saved):
    """Switch, seen as a spot, whose Q is 8.1, 9, 9.1 and 10."""
    result = load_result(SAMPLES / f"frames-v{version}.safetensors")
    q = result.q(as_frames([0, 0, 1, 1]), [0, 1, 0, 1])
    np.testing.assert_allclose(q, as_saved, atol=1e-4)


@pytest.mark.parametrize("name", ["table-v1", "drift-v6", "long-v6"])
def test_earlier_versions_have_q_as_a_module_and_say_why_they_have_no_v_or_ratio(name):
    result, pairs = load_result(SAMPLES / f"{name}.safetensors"), ([[0.0], [1.0]], [0, 1])
    assert result.plan == ()
    np.testing.assert_allclose(result.q_module()(*pairs), result.q(*pairs), rtol=1e-5)
    for call in (lambda: result.v(pairs[0]), lambda: result.ratio(*pairs)):
        with pytest.raises(ValueError, match="An earlier release saved this result with Q alone"):
            call()


@pytest.mark.parametrize("name", ["long-v6", "fqe-v7"])
def test_a_network_of_atoms_with_a_first_stage_gives_its_q(name):
    result = load_result(path := SAMPLES / f"{name}.safetensors")
    assert {"0/q/trunk/atoms", "0/q/trunk/first_stage/0/weight"} <= envelope.read(path)[1].keys()
    q = result.q([[0.0], [0.55]], [[0.2], [0.2]])
    np.testing.assert_allclose(q, toys.drift_value(0.2) + np.array([0, 1]), atol=0.3)


def test_version_6_holds_a_skewed_column_and_rewards_far_from_0():
    result = load_result(path := SAMPLES / "money-v6.safetensors")
    assert envelope.read(path)[1]["0/q/states/skewed"].tolist() == [0]
    assert result.diagnostics.corrected_share > 0.9
    q = result.q([[5.0], [50.0], [500.0]], [1, 1, 1])
    np.testing.assert_allclose(q, 1000 + np.log([5, 50, 500]), atol=0.1)


def test_version_5_holds_the_first_stage_of_a_long_run():
    result = load_result(path := SAMPLES / "long-v5.safetensors")
    assert "0/q/trunk/first_stage/0/weight" in envelope.read(path)[1]
    assert result.value == pytest.approx(toys.drift_value(0.2), abs=0.2)
    q = result.q([[0.0], [0.55]], [[0.2], [0.2]])
    np.testing.assert_allclose(q, [result.value, 4.38924], atol=1e-3)


def test_version_4_holds_the_network_of_a_long_run():
    result = load_result(SAMPLES / "long-v4.safetensors")
    assert result.value == pytest.approx(toys.drift_value(0.2), abs=0.2)
    q = result.q([[0.0], [0.55]], [[0.2], [0.2]])
    np.testing.assert_allclose(q, result.value + np.array([0, 1]), atol=0.1)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("atoms", (24,)),
        ("atoms", (5, 5)),
        ("hidden/2/weight", (4, 16, 17)),
        ("hidden/0/weight", (4, 2, 16)),
        ("first_stage/0/weight", (1, 2, 100_000)),
        ("first_stage/1/weight", (2, 16, 16)),
        ("first_stage/3/bias", (1, 1, 3)),
    ],
)
def test_a_long_runs_network_of_unfitting_sizes_is_refused(name, shape, tmp_path):
    contents, arrays = envelope.read(SAMPLES / "long-v5.safetensors")
    arrays[f"0/q/trunk/{name}"] = np.zeros(shape, np.float32)
    envelope.write(tmp_path / "result", contents | {"crc32": "0" * 8}, arrays)
    assert "sizes of its arrays" in refusal(tmp_path / "result")


@pytest.mark.parametrize("release", [f"0.{minor}.0" for minor in range(1, 13)])
def test_each_releases_checkpoints_open_and_survive_a_run_in_their_folder(release, tmp_path):
    folder = shutil.copytree(SAMPLES / f"checkpoint-{release}", tmp_path / "fits")
    stored = {path: path.read_bytes() for path in folder.iterdir()}
    coin, always = sorted(map(load_result, stored), key=float)
    assert (coin.value, always.value) == pytest.approx((4.380553, 8.726140))
    assert always.q([[0.0]], [1]) == pytest.approx(always.value)
    gap = Comparison(results={"always": always, "coin": coin}).difference("always", "coin")
    assert gap.stderr < np.hypot(always.stderr, coin.stderr)
    compare_policies(
        toys.switch(40), {"coin": toys.coin(0.5)}, 0.5, method="wpdis", checkpoint=folder
    )
    assert len(list(folder.iterdir())) == 3
    assert stored == {path: path.read_bytes() for path in stored}
