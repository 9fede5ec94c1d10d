"""Real processes: killed, interrupted, and working as a team on loopback."""

import json
import os
import runpy
import signal
import sys
import time

import numpy as np
import pytest
import torch
from torch import distributed, nn

import torch_omni
from tests.processes import child, exit_status, free_port, run_two_ranks, torchrun_variables
from tests.support import QUIET, column, logistic_stream, play, snapshot, table_rows, write_table
from torch_omni import SwapForecaster
from torch_omni.networks import MLP

FLAGS = ["--target", "y", "--wandb.mode", "disabled", "--trainer.progress", "false"]


def command(table, out, *flags):
    """Do what `python -m torch_omni run` does, and keep what it prints beside its folder."""
    for number, suffix in ((1, ".out"), (2, ".err")):
        os.dup2(os.open(out.with_suffix(suffix), os.O_WRONLY | os.O_CREAT | os.O_TRUNC), number)
    sys.argv[1:] = ["run", str(table), "--out", str(out), *FLAGS, *flags]
    runpy.run_module("torch_omni", run_name="__main__", alter_sys=True)


def lines_in(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def test_a_run_survives_kill_9_and_ctrl_c(tmp_path):
    rows = table_rows(30_000)  # So many that the run cannot end before it is stopped.
    table, out = write_table(tmp_path / "t.csv", rows), tmp_path / "out"
    flags = ["--batch-size", "16", "--resume", "--trainer.checkpoint-seconds", "0"]
    for stop, after, status in ((signal.SIGKILL, 2000, -9), (signal.SIGINT, 3000, 130)):
        with child(command, table, out, *flags) as process:
            while lines_in(out / "forecasts.csv") < after:
                assert process.is_alive(), out.with_suffix(".err").read_text()
                time.sleep(0.005)
            os.kill(process.pid, stop)
            assert exit_status(process) == status
        assert "Traceback" not in (errors := out.with_suffix(".err").read_text())
    assert "Continue with --resume" in errors
    rounds = json.loads((out / "metrics.json").read_text())["rounds"]
    assert rounds + 1 == lines_in(out / "forecasts.csv")
    write_table(table, rows[: rounds + 500])
    torch_omni.run(table, target="y", batch_size=16, out=tmp_path / "whole", **QUIET)
    torch_omni.run(table, target="y", batch_size=16, out=out, resume=True, **QUIET)
    assert (out / "forecasts.csv").read_bytes() == (tmp_path / "whole/forecasts.csv").read_bytes()


def test_two_processes_resume_one_and_match_it(tmp_path):
    rows = table_rows(2081)
    table, out = write_table(tmp_path / "t.csv", rows[:320]), tmp_path / "team"
    torch_omni.run(table, target="y", out=out, **QUIET)
    write_table(table, rows)  # The last batch has one row, which leaves one process none.
    alone = torch_omni.run(table, target="y", out=tmp_path / "alone", **QUIET)
    with child(command, table, out, "--resume", "--trainer.devices", "2") as process:
        assert exit_status(process) == 0, out.with_suffix(".err").read_text()
    assert out.with_suffix(".out").read_text().count("Outputs in") == 1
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


def test_every_rank_holds_the_same_state_and_matches_one_process(tmp_path):
    run_two_ranks(member, tmp_path)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    for name, alone in play_cases(team=False).items():
        if name != "batch statistics":  # Those are taken over each rank's share, as in DDP.
            assert first[name]["values"] == alone["values"], name
            assert first[name]["weights"] == pytest.approx(alone["weights"], abs=1e-6), name


def run_as_rank(rank, port, table, task, out):
    os.environ.update(torchrun_variables(rank, port))
    torch_omni.run(table, target="y", task=task, out=out, **QUIET)


@pytest.mark.parametrize(("task", "loss"), [("multiclass", "brier"), ("mean", "rmse")])
def test_two_processes_forecast_classes_and_means_as_one_does(tmp_path, task, loss):
    # The ninth class comes late, so the forecaster is widened.
    rows = [
        r | {"y": r["age"] // 7 if at > 99 else r["age"] // 20}
        for at, r in enumerate(table_rows(257))
    ]
    table = write_table(tmp_path / "t.csv", rows)
    run_two_ranks(run_as_rank, free_port(), table, task, tmp_path / "team")
    alone = torch_omni.run(table, target="y", task=task, out=tmp_path / "alone", **QUIET)
    team = json.loads((tmp_path / "team" / "metrics.json").read_text())
    assert team["labelled_rows"] == 257 and team[loss] == pytest.approx(alone[loss], rel=1e-3)
    assert team["worst_group"]["sigma"] == pytest.approx(alone["worst_group"]["sigma"], rel=0.05)
