"""Policies in a table's own words, from the command line."""

from pathlib import Path

import pandas as pd
import pytest
from toys import switch

RULES = """
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

from specope.policies import by_name, masked


@by_name
def rule(frame):
    return np.where(frame["ward"] == "icu", "fluids", "wait")


encoder = make_column_transformer((OneHotEncoder(), ["ward"]))
model = make_pipeline(encoder, DecisionTreeClassifier())
model.fit(pd.DataFrame({"ward": ["icu", "home"]}), ["fluids", "fluids"])
allowed = by_name(lambda frame: {"wait": False, "fluids": True})
forced = masked(by_name(lambda frame: {"wait": 0.9, "fluids": 0.1}), allowed)
"""


def test_a_rule_a_pipeline_and_a_mask(run):
    steps = pd.DataFrame({key: value.ravel() for key, value in switch().items()})
    wards, drugs = {0: "icu", 1: "home"}, {0: "wait", 1: "fluids"}
    steps = steps.assign(ward=steps.observations.map(wards), drug=steps.actions.map(drugs))
    steps[["ward", "drug", "rewards", "truncated"]].to_csv("clinic.csv", index=False)
    Path("rules.py").write_text(RULES)
    options = ["--observations", "ward", "--actions", "drug", "--gamma", "0.9", "--json"]
    for name, truth in {"rule": 0.9 / (1 - 0.81), "model": 9, "forced": 9}.items():
        found = run("evaluate", "clinic.csv", "--policy", f"rules.py:{name}", *options).json()
        assert found["value"] == pytest.approx(truth, rel=0.01)
        assert found["reliable"]
