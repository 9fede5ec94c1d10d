import json
import subprocess
import sys
from unittest import mock

import pytest
import torch
import wandb

from torch_omni.errors import InputError
from torch_omni.runs.monitors import ForecastMonitor
from torch_omni.runs.tracking import Tracker


@pytest.fixture(autouse=True)
def private_wandb(tmp_path, monkeypatch):
    for name in ("CONFIG", "CACHE", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / "home"))
    wandb.teardown()
    yield
    wandb.teardown()


@pytest.fixture
def fake(monkeypatch):
    """A stand-in for wandb, so that no test goes online."""
    fake = mock.MagicMock()
    fake.login = mock.create_autospec(wandb.login, return_value=True)
    monkeypatch.setitem(sys.modules, "wandb", fake)
    monkeypatch.delenv("WANDB_MODE")
    return fake


def records_of(folder):
    (file,) = folder.glob("wandb/offline-run-*/*.wandb")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", file]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def test_an_offline_run_holds_the_config_curves_tables_and_figures(tmp_path, capfd):
    monitor = ForecastMonitor(
        grid=torch.tensor([0.25, 0.75]),
        num_groups=1,
        num_features=None,
        baselines=["plain"],
        seed=0,
    )
    tracker = Tracker(tmp_path, {"levels": 2}, project="tests", run_id="earlier")
    forecast, points = torch.tensor([0.25, 0.75]), []
    for stop in (2, 4):
        monitor.update(
            round=torch.arange(stop - 2, stop),
            forecast=forecast,
            label=torch.ones(2) * (stop == 2),
            weight=None,
            groups=torch.ones(2, 1, dtype=torch.bool),
            features=None,
            baselines={"plain": forecast / 2},
        )
        points.append(monitor.snapshot(stop) | {"round": stop})
        tracker.log(stop, points[-1])
    tracker.finish(monitor.summary(["everyone"]) | {"kind": "forecast", "rounds": 4})
    output = capfd.readouterr()
    assert (output.out, len(output.err.splitlines())) == ("", 1)
    assert "wandb sync" in output.err
    assert tracker.run_id == "earlier"
    records = records_of(tmp_path)

    def of_type(name):
        return [record[name] for record in records if record["type"] == name]

    assert of_type("run")[0]["config"]["update"]["levels"] == 2
    assert of_type("metric")[-1]["step_metric"] == "round"
    *curves, last = (record["item"] for record in of_type("history"))
    for logged, point in zip(curves, points, strict=True):
        assert {name: logged[name] for name in point} == pytest.approx(point)
    assert {"brier", "brier_plain", "multicalibration/groups_swap_l2", "regret/log"} <= set(point)
    assert {"groups", "level_usage", "figures/reliability"} <= {key.split(".")[0] for key in last}
    (table,) = tmp_path.glob("wandb/offline-run-*/files/media/table/groups*")
    assert json.loads(table.read_text())["data"][0][:2] == ["everyone", 4]


def test_a_sweep_chooses_the_run(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "chosen")
    tracker = Tracker(tmp_path, {}, project="tests", run_id="ours")
    tracker.finish()
    assert tracker.run_id == "chosen"
    assert len(capfd.readouterr().err.splitlines()) == 1


def test_a_logged_in_user_goes_online_and_continues_the_run(fake, tmp_path, capsys):
    Tracker(tmp_path, {}, project="tests", run_id="earlier")
    arguments = fake.init.call_args.kwargs
    assert [arguments[key] for key in ("mode", "id", "resume")] == ["online", "earlier", "allow"]
    assert capsys.readouterr().err == ""


def test_a_user_who_is_not_logged_in_gets_a_hint_and_no_prompt(fake, tmp_path, capsys):
    fake.login.return_value = False
    Tracker(tmp_path, {}, project="tests")
    fake.login.assert_called_once_with(prompt=False, verify=False)
    assert fake.init.call_args.kwargs["mode"] == "offline"
    assert "not logged in" in capsys.readouterr().err


def test_an_unreachable_server_means_an_offline_run(fake, tmp_path, capsys):
    fake.init.side_effect = [TimeoutError("timed out\ndetails"), mock.Mock(id="kept")]
    assert Tracker(tmp_path, {}, project="tests").run_id == "kept"
    assert fake.init.call_args.kwargs["mode"] == "offline"
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_failure_in_wandb_is_reported_once_and_never_raised(fake, tmp_path, capsys):
    run = fake.init.return_value
    run.log.side_effect = run.finish.side_effect = BrokenPipeError("service died")
    tracker = Tracker(tmp_path, {}, project="tests")
    tracker.log(1, {"brier": 0.1})
    tracker.log(2, {"brier": 0.1})
    tracker.finish()
    assert capsys.readouterr().err.count("service died") == 1


def test_disabled_tracking_touches_nothing_and_keeps_the_run_id(fake, tmp_path):
    tracker = Tracker(tmp_path, {}, project="tests", run_id="earlier", mode="disabled")
    tracker.log(1, {"brier": 0.1})
    tracker.finish()
    assert (tracker.run_id, fake.mock_calls) == ("earlier", [])
    with pytest.raises(InputError, match="auto, online"):
        Tracker(tmp_path, {}, project="tests", mode="on")
