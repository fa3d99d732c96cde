import re
import runpy
import sys
from pathlib import Path

from specope.npiv import load_model

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_iv_regression(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / "iv_regression.py"))
    constant, blind, ours = map(float, re.findall(r"MSE (\S+)", capsys.readouterr().out))
    assert ours < min(constant / 5, blind / 3)
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert load_model(tmp_path / "model.safetensors").delta_ > 0


def test_card_schooling_prints_the_textbook_estimate(capsys):
    runpy.run_path(str(EXAMPLES / "card_schooling.py"))
    assert "by 2SLS: 0.1315" in capsys.readouterr().out
