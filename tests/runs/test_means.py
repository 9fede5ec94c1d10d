import shlex

import numpy as np
import pytest

import torch_omni
from tests.support import QUIET, column, table_rows, worst_sigma, write_table
from torch_omni.cli import main
from torch_omni.report import text_summary

TASK = {"task": "mean", "target": "amount", "drop": "y,score", **QUIET}


@pytest.mark.draws
def test_a_run_measures_its_own_file_and_notes_a_label_that_it_limited(tmp_path):
    rows = table_rows(240)
    rows[150]["amount"] = 1e6
    summary = torch_omni.run(rows, out=tmp_path, **TASK)
    p, y = (column(tmp_path / "forecasts.csv", name) for name in ("forecast", "label"))
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean((p - y) ** 2))) and y[150] == 1e6
    assert summary["groups"][0]["sigma"] == pytest.approx(worst_sigma(p, y, None, (p - y) ** 2))
    assert sum(level["rows"] for level in summary["levels"]) == 240
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "1 of the labels lay" in page and "RMSE" in text_summary(summary)


def test_a_run_resumes_exactly_and_then_serves(tmp_path):
    rows, settings = table_rows(1280), {"label_delay": 40, **TASK}
    whole = torch_omni.run(rows, out=tmp_path / "whole", **settings)
    torch_omni.run(rows[:1024], out=tmp_path / "parts", **settings)
    parts = torch_omni.run(rows, out=tmp_path / "parts", resume=True, **settings)
    files = [(tmp_path / name / "forecasts.csv").read_bytes() for name in ("whole", "parts")]
    assert files[0] == files[1] and parts["rmse"] == pytest.approx(whole["rmse"])
    new = {"age": [30, 70], "job": ["clerk", "nurse"]}
    served = torch_omni.load_run(tmp_path / "parts").predict(new, decide="above:50")
    assert served["forecast"] == pytest.approx([30, 70], abs=4)
    assert served["decision_above:50"].tolist() == [0, 1]


def test_the_audits_command_repairs_a_prediction(tmp_path, capsys):
    rows = [r | {"guess": r["age"] - 20 * (r["job"] == "nurse")} for r in table_rows(640)]
    data, quiet = write_table(tmp_path / "data.csv", rows), ["--wandb.mode", "disabled"]
    flags = ["--task", "mean", "--target", "amount", "--score", "guess"]
    main(["audit", str(data), *flags, "--out", str(tmp_path / "audit"), *quiet])
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    assert not main([*command, "--out", str(tmp_path / "run"), *quiet])
    p, y = (column(tmp_path / "run" / "forecasts.csv", name) for name in ("forecast", "label"))
    nurses = [at for at in range(320, 640) if rows[at]["job"] == "nurse"]
    assert p[0] == rows[0]["guess"] and abs((y - p)[nurses].mean()) < 2


def test_a_label_too_large_to_square_is_refused_and_its_id_still_waits():
    model = torch_omni.OnlineModel(task="mean", network="linear")
    model.predict({"x": 1.0}, ids="a")
    with pytest.raises(torch_omni.OmniError, match="beyond"):
        model.update("a", 1e301)
    model.update("a", 2.0)
    assert model.metrics()["labelled_rows"] == 1
