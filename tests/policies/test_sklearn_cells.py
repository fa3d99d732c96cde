"""A model that was fitted on what pandas reads from a file acts the same on that file's log."""

import io

import numpy as np
import pandas as pd
import pytest
from policies.bound import on_log
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

from specope import evaluate_policy, load_dataset
from specope.policies import PolicyError, by_name, from_sklearn

N = 120


def files(tmp_path, cells, **options):
    """The frame and the log of a file in which it pays to treat where `x` is the first cell."""
    rows = [f"{cells[i % 3]},{i % 5},{i % 2},{int(i % 2 and i % 3 == 0)}" for i in range(N)]
    (path := tmp_path / "log.csv").write_text("\n".join(["x,age,action,reward", *rows, ""]))
    log = load_dataset(path, observations=["x", "age"], one_step=True, missing="carry", **options)
    return pd.read_csv(path)[["x", "age"]], log


TREATED = (np.arange(N) % 3 == 0).astype(int)


def encoded(*before):
    encoder = OneHotEncoder(handle_unknown="ignore")
    columns = make_column_transformer(
        (make_pipeline(*before, encoder) if before else encoder, ["x"]), remainder="passthrough"
    )
    return make_pipeline(columns, DecisionTreeClassifier(random_state=0))


def acts(pi, log):
    policy = on_log(pi, log)
    return policy(log.observations).argmax(1), policy


MODELS = {
    "encoder": encoded,
    "imputer": lambda: encoded(SimpleImputer(strategy="constant")),
    "search": lambda: GridSearchCV(encoded(), {}, cv=2),
    "boosting": lambda: HistGradientBoostingClassifier(categorical_features=["x"], max_iter=5),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "cells",
    [("None", "a", "b"), ("", "a", "b"), ("02", "01", "03"), ("icu ", "a", "b"), ("", "1", "2")],
    ids=repr,
)
def test_cells_reach_a_model_as_it_was_fitted_on_them(tmp_path, cells, model):
    frame, log = files(tmp_path, cells, categories="x")
    fitted = MODELS[model]().fit(frame, TREATED)
    np.testing.assert_array_equal(fitted.predict(frame), TREATED)
    found, policy = acts(fitted, log)
    np.testing.assert_array_equal(found, TREATED)
    assert not policy.doubts


def test_numbers_reach_a_model_that_was_fitted_on_their_text(tmp_path):
    _, log = files(tmp_path, ("02", "01", "03"))
    frame = pd.read_csv(tmp_path / "log.csv", dtype={"x": str})[["x", "age"]]
    np.testing.assert_array_equal(acts(encoded().fit(frame, TREATED), log)[0], TREATED)


def test_the_value_of_a_tree_that_acts_on_gaps(tmp_path):
    frame, log = files(tmp_path, ("", "1.5", "2.5"))
    tree = DecisionTreeClassifier().fit(frame, TREATED)
    result = evaluate_policy(log, tree, gamma=1)
    assert result.value == pytest.approx(1 / 3, abs=0.01)
    assert any("gaps as NaN" in note for note in result.warnings)
    assert not acts(from_sklearn(tree, missing="carry"), log)[0].any()


def test_a_model_that_was_fitted_on_filled_values_gets_them(tmp_path):
    _, log = files(tmp_path, ("", "1.5", "2.5"))
    filled = pd.DataFrame(log.observations, columns=log.observation_names)
    old = filled["age"] > 2
    for model, x in (
        (LogisticRegression(), filled[["x", "age"]]),
        (DecisionTreeClassifier(), filled),
    ):
        found, policy = acts(model.fit(x, old), log)
        np.testing.assert_array_equal(found, old)
        assert not policy.notes
    with pytest.raises(PolicyError, match="NaN"):
        acts(from_sklearn(LogisticRegression().fit(filled[["x"]], old), missing="nan"), log)


@pytest.mark.parametrize("cells", [("", "1.5", "2.5"), ("", "a", "b"), ("", "True", "False")])
def test_a_rule_sees_gaps_when_it_asks_to(tmp_path, cells):
    _, log = files(tmp_path, cells)

    def rule(frame):
        return frame["x"].isna().astype(int)

    np.testing.assert_array_equal(acts(by_name(rule, missing="nan"), log)[0], TREATED)
    assert 'missing="nan"' in acts(by_name(rule), log)[1].notes[0]
    found, policy = acts(by_name(rule, missing="carry"), log)
    assert not found.any()
    assert not policy.notes


@pytest.mark.parametrize(
    ("fitted_on", "kind", "message"),
    [
        ("ICU,a,b", "doubts", "given 'icu', which it was not fitted on. It knows 'ICU'"),
        ("a,a,b", "notes", "given 'icu', which it was not fitted on."),
        ("icu,icu ,a,b", "doubts", "tells 'icu', 'icu ' apart"),
    ],
)
def test_a_cell_that_the_model_does_not_know_is_reported(tmp_path, fitted_on, kind, message):
    _, log = files(tmp_path, ("icu", "a", "b"))
    frame = pd.read_csv(io.StringIO("x\n" + fitted_on.replace(",", "\n"))).assign(age=1)
    policy = acts(encoded().fit(frame, frame.index == 0), log)[1]
    (remark,) = policy.notes + policy.doubts
    assert message in remark
    assert getattr(policy, kind)
