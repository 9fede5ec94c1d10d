"""Real processes: killed, interrupted, and working as a team on loopback."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from torch import distributed, nn

import torch_omni
from tests.support import QUIET, column, logistic_stream, play, snapshot, table_rows, write_table
from torch_omni import SwapForecaster
from torch_omni.networks import MLP

FLAGS = ["--target", "y", "--wandb.mode", "disabled", "--trainer.progress", "false"]


def start(table, out, *flags):
    command = [sys.executable, "-m", "torch_omni", "run", str(table), "--out", str(out), *FLAGS]
    return subprocess.Popen(
        [*command, *flags], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def lines_in(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_for_lines(process, path, count):
    while lines_in(path) < count:
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.005)


def test_a_run_survives_kill_9_and_ctrl_c(tmp_path):
    table, out = write_table(tmp_path / "t.csv", table_rows(9000)), tmp_path / "out"
    torch_omni.run(table, target="y", batch_size=4, out=tmp_path / "whole", **QUIET)
    flags = ["--batch-size", "4", "--resume", "--trainer.checkpoint-seconds", "0.4"]
    for stop, after, status in ((signal.SIGKILL, 3000, -9), (signal.SIGINT, 5000, 130)):
        process = start(table, out, *flags)
        wait_for_lines(process, out / "forecasts.csv", after)
        process.send_signal(stop)
        errors = process.communicate(timeout=120)[1]
        assert process.returncode == status and "Traceback" not in errors
    assert "Continue with --resume" in errors
    assert json.loads((out / "metrics.json").read_text())["rounds"] + 1 == lines_in(
        out / "forecasts.csv"
    )
    torch_omni.run(table, target="y", batch_size=4, out=out, resume=True, **QUIET)
    assert (out / "forecasts.csv").read_bytes() == (tmp_path / "whole/forecasts.csv").read_bytes()


def test_two_processes_resume_one_and_match_it(tmp_path):
    rows = table_rows(2081)
    table, out = write_table(tmp_path / "t.csv", rows[:320]), tmp_path / "team"
    torch_omni.run(table, target="y", out=out, **QUIET)
    write_table(table, rows)  # The last batch has one row, which leaves one process none.
    alone = torch_omni.run(table, target="y", out=tmp_path / "alone", **QUIET)
    process = start(table, out, "--resume", "--trainer.devices", "2")
    printed, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    assert printed.count("Outputs in") == 1
    assert column(out / "forecasts.csv", "round").tolist() == list(range(2081))
    p = [column(folder / "forecasts.csv", "forecast") for folder in (out, tmp_path / "alone")]
    assert np.mean(p[0] == p[1]) > 0.99
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["labelled_rows"] == 2081
    assert metrics["brier"] == pytest.approx(alone["brier"], abs=1e-4)


def team_cases():
    torch.manual_seed(0)
    normed = nn.Sequential(nn.Linear(4, 5), nn.LayerNorm(5), nn.Linear(5, 1))
    noisy = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Dropout(), nn.Linear(5, 1))
    return {
        "fast path": (MLP(4), {}),
        "plain path": (normed, {"optimizer": torch.optim.Adam}),
        "stationary": (MLP(4), {"reduction": "stationary", "guide": False}),
        "shared trunk": (normed, {"shared_trunk": "trained"}),
        "batch statistics": (noisy, {}),
    }


def play_cases(team):
    x, y = logistic_stream(241)
    results = {}
    for name, (module, options) in team_cases().items():
        forecaster = SwapForecaster(module.double(), levels=4, distributed=team, **options)
        values = play(forecaster, x, y, batch=40).tolist()
        weights = nn.utils.parameters_to_vector(forecaster.parameters()).tolist()
        results[name] = {"values": values, "weights": weights, "state": snapshot(forecaster)}
    return results


def member(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    (folder / f"{rank}.json").write_text(json.dumps(play_cases(team=True)))
    distributed.destroy_process_group()


def test_every_rank_holds_the_same_state_and_matches_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torch.multiprocessing.spawn(member, (tmp_path,), nprocs=2)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    for name, alone in play_cases(team=False).items():
        if name != "batch statistics":  # Those are taken over each rank's share, as in DDP.
            assert first[name]["values"] == alone["values"], name
            assert first[name]["weights"] == pytest.approx(alone["weights"], abs=1e-6), name


@pytest.mark.parametrize(("task", "loss"), [("multiclass", "brier"), ("mean", "rmse")])
def test_two_processes_forecast_classes_and_means_as_one_does(tmp_path, task, loss):
    # The ninth class comes late, so the forecaster is widened.
    rows = [
        r | {"y": r["age"] // 7 if at > 99 else r["age"] // 20}
        for at, r in enumerate(table_rows(257))
    ]
    table = write_table(tmp_path / "t.csv", rows)
    process = start(table, tmp_path / "team", "--task", task, "--trainer.devices", "2")
    alone = torch_omni.run(table, target="y", task=task, out=tmp_path / "alone", **QUIET)
    errors = process.communicate(timeout=240)[1]
    assert process.returncode == 0, errors
    team = json.loads((tmp_path / "team" / "metrics.json").read_text())
    assert team["labelled_rows"] == 257 and team[loss] == pytest.approx(alone[loss], rel=1e-3)
    assert team["worst_group"]["sigma"] == pytest.approx(alone["worst_group"]["sigma"], rel=0.05)
