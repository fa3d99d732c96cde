"""`Dataset.split` deals out whole episodes, with all that is known of them."""

import numpy as np
import pandas as pd
import pytest
from toys import switch

from specope import Dataset, load_dataset
from specope.data import arrays


def visits(lengths, **more):
    """Interleaved patients with no next observations. Every column tells the patient."""
    patient = np.repeat(np.arange(len(lengths)), lengths)
    step = np.concatenate([np.arange(n) for n in lengths])
    patient, step = (column[np.argsort(step, kind="stable")] for column in (patient, step))
    return Dataset(
        pd.DataFrame({"patient": patient, "ward": np.array(["day", "icu"])[patient % 2]}),
        pd.Series(np.array(["fluids", "none"])[(patient + step) % 2], name="drug"),
        patient + 0.0,
        episode_id=patient,
        propensities=1 / (patient + 2),
        steps=step,
        times=100.0 * patient + step,
        notes=["Invented."],
        **more,
    )


def patients(observations):
    return sorted(observations[:, 0].astype(int).tolist())


def test_each_episode_goes_whole_to_one_log_with_all_its_columns():
    log = visits([4] * 50)
    parts = log.split(0.8)
    assert [part.n_episodes for part in parts] == [40, 10]
    assert sorted(p for part in parts for p in patients(part.initial_observations)) == [*range(50)]
    for part in parts:
        own = part.observations[:, 0]
        assert patients(part.observations) == sorted(3 * patients(part.initial_observations))
        assert patients(part.unfollowed.observations) == patients(part.initial_observations)
        assert np.array_equal(part.rewards, own)
        assert np.array_equal(part.times, 100 * own + part.steps)
        assert part.propensities == pytest.approx(1 / (own + 2))
        assert (part.naming(), part.notes) == (log.naming(), log.notes)
        assert part.n_dropped == part.n_episodes


def test_the_seed_decides_the_split():
    def first(seed):
        return patients(visits([2] * 50).split(0.5, seed)[0].observations)

    assert first(1) == first(1) != first(2)


def test_an_episode_with_no_usable_row_keeps_its_start_and_its_step_together():
    parts = visits([1, 3] * 100).split(0.7)
    for part, share in zip(parts, (0.7, 0.3), strict=True):
        assert patients(part.unfollowed.observations) == patients(part.initial_observations)
        assert (part.initial_episode < 0).sum() == pytest.approx(100 * share, abs=12)
    assert sum(part.n_dropped for part in parts) == 200


def test_neither_log_is_left_without_a_start():
    log = Dataset(**switch(20, 3), is_first=np.isin(np.arange(60), [0, 30]))
    for share in (0.01, 0.99):
        assert [len(part.initial_observations) for part in log.split(share)] == [1, 1]


def test_start_states_that_were_given_go_to_both():
    for part in Dataset(**switch(), initial_observations=[[1.0], [0.0]]).split(0.5):
        assert part.initial_observations.tolist() == [[1], [0]]


def test_a_log_on_disk_stays_on_disk(tmp_path, monkeypatch):
    log = Dataset(**switch(500, 20, noise=1))
    log.save(tmp_path / "log.specope")
    monkeypatch.setattr(arrays, "SPILL_BYTES", 1000)
    mapped = load_dataset(tmp_path / "log.specope")
    for part, expected in zip(mapped.split(0.3), log.split(0.3), strict=True):
        assert arrays.is_mapped(part.observations)
        part.save(tmp_path / "part.specope")
        assert np.array_equal(load_dataset(tmp_path / "part.specope").rewards, expected.rewards)


@pytest.mark.parametrize("share", [0, 1, 80, -0.1, np.nan, "0.5", None, True])
def test_a_share_out_of_range_is_refused(share):
    with pytest.raises(ValueError, match=r"`share` is .* between 0 and 1"):
        Dataset(**switch()).split(share)


def test_a_single_episode_and_a_bad_seed_are_refused():
    with pytest.raises(ValueError, match=r"a single episode.*`episode_id`"):
        Dataset(**switch(1, 50)).split(0.5)
    with pytest.raises(ValueError, match="`seed` is -1"):
        Dataset(**switch()).split(0.5, -1)
