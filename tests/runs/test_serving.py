import numpy as np
import pandas as pd
import pytest
from torch import nn

import torch_omni
from tests.support import QUIET, column, read_table, write_table
from torch_omni.cli import main
from torch_omni.errors import CheckpointError, InputError


@pytest.fixture(scope="module")
def folder(tmp_path_factory, rows):
    out = tmp_path_factory.mktemp("run")
    torch_omni.run(rows, target="y", drop="amount,score", out=out, **QUIET)
    return out


def features(rows):
    return [{"JOB": row["job"], "note": "extra", "age": row["age"]} for row in rows]


def test_new_rows_are_forecast_in_any_column_order_and_the_run_is_unchanged(folder, rows, tmp_path):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    data, out = write_table(tmp_path / "new.csv", features(rows[:600])), tmp_path / "p.csv"
    command = [
        "predict",
        str(folder),
        str(data),
        "--out",
        str(out),
        "--decide",
        "absolute,cost:1:9",
    ]
    assert main(command) == 0 and main(command) == 0
    p = column(out, "forecast")
    assert np.array_equal(
        p, torch_omni.load_run(folder).predict(pd.DataFrame(rows[:600]))["forecast"]
    )
    y = np.array([row["y"] == "yes" for row in rows[:600]])
    assert np.mean((p - y) ** 2) < 0.8 * y.var()
    assert np.array_equal(column(out, "decision_absolute"), p > 0.5)
    assert np.array_equal(column(out, "decision_cost:1:9"), p > 0.1)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_one_raw_row_with_an_unseen_category_and_a_callable_loss(folder):
    served = torch_omni.load_run(folder).predict(
        {"age": 79, "job": "pilot"}, decide={"mine": lambda y, action: (y - action) ** 2}
    )
    assert served["forecast"][0] > 0.5
    assert served["decision_mine"] == pytest.approx(served["forecast"], abs=1e-3)


def test_a_missing_column_is_named(folder):
    with pytest.raises(InputError, match="'job'"):
        torch_omni.load_run(folder).predict([{"age": 30}])


def test_predictions_never_overwrite_another_file(folder, rows, tmp_path, capsys):
    data = write_table(tmp_path / "new.csv", features(rows[:5]))
    for out in (data, folder / "forecasts.csv"):
        before = read_table(out)
        assert main(["predict", str(folder), str(data), "--out", str(out)]) == 2
        assert "exists" in capsys.readouterr().err and read_table(out) == before


def test_a_checkpoint_imports_only_the_code_that_the_user_names(tmp_path, rows):
    file, marker = tmp_path / "net.py", tmp_path / "imported"
    file.write_text(
        f"import pathlib, torch\npathlib.Path({str(marker)!r}).touch()\n"
        "def net(n): return torch.nn.Linear(n, 1)\n"
    )
    torch_omni.run(rows[:50], target="y", network=f"{file}:net", out=tmp_path / "run", **QUIET)
    marker.unlink()
    with pytest.raises(InputError, match="name it again with --network"):
        torch_omni.load_run(tmp_path / "run")
    assert not marker.exists()
    served = torch_omni.load_run(tmp_path / "run", network=f"{file}:net").predict(rows[:3])
    assert len(served["forecast"]) == 3
    with pytest.raises(CheckpointError, match="not the one"):
        torch_omni.load_run(tmp_path / "run", network=nn.Linear(2, 1)).predict(rows[:3])
