"""--outcomes and --action-features."""

import numpy as np
import pandas as pd
import pytest

from tests.ope.test_catalogue import circle

QUICK = "--set steps=5 --set min_iterations=2 --set hidden=8,"


def test_outcomes_are_compared_and_a_gap_is_refused(run):
    table = pd.read_csv("switch.csv", index_col=0).eval("cost = 3.0 * action")
    table.to_csv("costs.csv", index=False)
    line = f"compare costs.csv --policy agents:always --policy agents:never --gamma 0.5 {QUICK}"
    (gap,) = run(f"{line} --outcomes cost --json").json()["differences"]
    assert (gap["value"], gap["outcomes"]["cost"]["value"]) == pytest.approx((1, 6), abs=0.01)
    assert run("inspect costs.csv --outcomes cost --json").json()["outcomes"]["cost"]["max"] == 3
    table.assign(cost=table.cost.mask(table.index == 5)).to_csv("costs.csv", index=False)
    assert "'cost' has no value (NaN) in row 5" in run(f"{line} --outcomes cost").error()


def test_features_come_from_a_table_of_items(run):
    rng = np.random.default_rng(0)
    items = pd.DataFrame(circle(60), columns=["price", "size"])
    shown = rng.choice(np.delete(np.arange(60), 1), 600)
    table = {"state": rng.random(600), "action": shown, "reward": items.price.to_numpy()[shown]}
    pd.DataFrame(table).to_csv("shop.csv", index=False)
    line = f"evaluate shop.csv --one-step --policy agents:always --gamma 1 {QUICK} --json"

    def with_features(frame):
        frame.to_csv("items.csv")
        return run(line, "--action-features", "items.csv")

    assert with_features(items).json()["value"] == pytest.approx(items.price[1], abs=0.01)
    assert "59" in with_features(items[:59]).error()
    assert "'brand'" in with_features(items.assign(brand="ours")).error()
