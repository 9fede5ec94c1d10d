import shlex

import numpy as np
import pytest
import torch
from torch import nn

import torch_omni
from tests.support import QUIET, column, read_table, write_table
from torch_omni import OnlineModel
from torch_omni.cli import main
from torch_omni.errors import CheckpointError, InputError
from torch_omni.runs.rows_file import RowsFile

ODD = '=1+1,"a"\nb'
TASK = {"task": "multiclass", "target": "y"}


def animals(count, late=()):
    """Three classes that follow x. From row 200 on, the `late` ones follow the colour."""
    random, rows = np.random.default_rng(0), []
    for at in range(count):
        x, colour = random.normal(), int(random.integers(4))
        label = ["Cat", "007", "-1"][np.digitize(x + random.normal() / 4, [-0.5, 0.5])]
        if late and at >= 200 and colour == 0:
            label = late[at % len(late)]
        rows.append({"x": round(x, 3), "colour": "rgbk"[colour], "y": label})
    return rows


def run(tmp_path, name, rows, **settings):
    data = write_table(tmp_path / f"{name}.csv", rows)
    summary = torch_omni.run(data, out=tmp_path / name, **TASK, **QUIET, **settings)
    return summary, tmp_path / name / "forecasts.csv"


def test_a_late_class_is_empty_before_its_first_label_and_changes_no_earlier_forecast(tmp_path):
    summary, path = run(tmp_path, "late", rows := animals(640, [ODD]))
    late, plain = read_table(path), read_table(run(tmp_path, "plain", animals(224))[1])
    assert list(late[0])[-2:] == [f"forecast_{ODD}", "label"]
    for one, other in zip(late, plain, strict=False):
        assert one[f"forecast_{ODD}"] == ""
        assert all(one[name] == other[name] for name in other if name != "label")
    assert {row["label"] for row in late} == {"Cat", "007", "-1", f"'{ODD}"}
    p = np.nan_to_num([column(path, f"forecast_{name}") for name in summary["classes"]]).T
    y = np.array([[row["y"] == name for name in summary["classes"]] for row in rows])
    assert p[32:].sum(1) == pytest.approx(1, abs=1e-5) and not p[:32].any()
    assert p[500:, 3][y[500:, 3]].mean() > 0.7
    assert summary["brier"] == pytest.approx(((p - y) ** 2).sum(1).mean())


@pytest.mark.parametrize("stop", [192, 256])
def test_a_run_resumes_exactly_around_classes_that_outgrow_the_network(tmp_path, stop):
    rows = animals(384, list("abcdefg"))
    whole, path = run(tmp_path, "whole", rows, label_delay=40)
    run(tmp_path, "parts", rows[:stop], label_delay=40)
    early = (tmp_path / "parts" / "checkpoint.pt").read_bytes()
    for _ in range(2):  # The second time, the file has columns that the checkpoint has not.
        (tmp_path / "parts" / "checkpoint.pt").write_bytes(early)
        parts, resumed = run(tmp_path, "parts", rows, label_delay=40, resume=True)
        assert resumed.read_bytes() == path.read_bytes()
    assert len(whole["classes"]) == 10 and parts["brier"] == pytest.approx(whole["brier"])
    assert ((column(path, "forecast_Cat") > 0.5) == [r["y"] == "Cat" for r in rows])[
        -32:
    ].mean() > 0.7


def test_a_changed_rows_file_is_refused_and_left_alone_even_if_it_was_widened(tmp_path):
    rows = RowsFile(path := tmp_path / "rows.csv", ["round", "label"])
    rows.append({"round": np.array([7]), "label": np.array([ODD], object)})
    mark = rows.mark()
    rows.widen(["round", "forecast_a,b", "label"])
    rows.close()
    assert read_table(path) == [{"round": "7", "forecast_a,b": "", "label": f"'{ODD}"}]
    path.write_bytes(changed := path.read_bytes().replace(b"7", b"8"))
    with pytest.raises(CheckpointError, match="has been changed"):
        RowsFile(path, ["round", "label"], mark)
    assert path.read_bytes() == changed and list(tmp_path.iterdir()) == [path]


def test_the_monitor_agrees_with_a_slow_reference_under_weights_and_missing_labels(tmp_path):
    rows = [row | {"w": at % 3} for at, row in enumerate(animals(320))]
    rows[4]["y"] = ""
    summary, path = run(tmp_path, "run", rows, classes="-1,007,Cat", weight="w")
    worst = next(g for g in summary["groups"] if (g["name"], g["class"]) == ("everyone", "Cat"))
    p, y = column(path, "forecast_Cat"), np.array([row["y"] == "Cat" for row in rows])
    w = np.array([row["w"] * bool(row["y"]) for row in rows])
    bands = torch_omni.MulticlassForecaster(nn.Linear(1, 2), 2).bands.numpy()
    walk = np.r_[0, np.bincount(np.abs(p[:, None] - bands).argmin(1), w * (y - p)).cumsum()]
    assert worst["sigma"] == pytest.approx(np.ptp(walk) / np.sqrt(w**2 @ (p * (1 - p))))
    assert worst["observed"] == pytest.approx(np.average(y, weights=w))
    assert summary["labelled_rows"] == np.count_nonzero(w)


def test_predict_gives_each_class_and_decides_by_name(tmp_path):
    run(tmp_path, "run", animals(320))
    new = write_table(tmp_path / "new.csv", [{"x": x, "colour": "r"} for x in (-2, 2)])
    costs = [{"class": c, "wait": 9 * (c == "-1"), "=act": 1} for c in ("-1", "Cat", "007")]
    losses = f"zero_one,{write_table(tmp_path / 'costs.csv', costs)}"
    out = tmp_path / "out.csv"
    main(["predict", str(tmp_path / "run"), str(new), "--out", str(out), "--decide", losses])
    decided = [(row["decision_zero_one"], row["decision_costs"]) for row in read_table(out)]
    assert decided == [("Cat", "wait"), ("-1", "'=act")]
    served = torch_omni.load_run(tmp_path / "run").predict(new)
    assert served["forecast_Cat"] == pytest.approx(column(out, "forecast_Cat"))


def test_an_online_model_keeps_forecasts_pending_while_its_classes_grow():
    rows = animals(60)
    model = OnlineModel(preview=rows, **TASK)
    assert list(model.predict(rows[:20], decide="zero_one")) == ["id", "decision_zero_one"]
    model.update(range(9, -1, -1), list("jihgfedcba"))
    assert list(model.predict(rows[20:40]))[1:] == [f"forecast_{name}" for name in "abcdefghij"]
    with pytest.raises(InputError, match="2 rows, but there are 10 classes"):
        model.predict(rows[40:], decide={"route": [[0, 1], [1, 0]]})
    twin = OnlineModel.from_state_dict(model.state_dict())
    for one in (model, twin):
        one.update(range(10, 40), ["a"] * 29 + [None])
    assert np.array_equal(model.peek(rows)["forecast_a"], twin.peek(rows)["forecast_a"])
    assert model.metrics()["labelled_rows"] == 39 and model.rounds == 40


def test_the_audits_command_repairs_a_classifier(tmp_path, capsys):
    rows = [row | {"p_Cat": 0.8, "p_007": 0.1, "p_-1": 0.1} for row in animals(640)]
    data = write_table(tmp_path / "scored.csv", rows)
    flags = ["--task", "multiclass", "--target", "y", "--score", "p_Cat,p_007,p_-1"]
    main(["audit", str(data), *flags, "--out", str(tmp_path / "audit"), "--wandb.mode", "disabled"])
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    assert not main([*command, "--out", str(tmp_path / "run"), "--wandb.mode", "disabled"])
    assert "score before repair" in capsys.readouterr().out
    p = column(tmp_path / "run" / "forecasts.csv", "forecast_Cat")
    assert p[0] == pytest.approx(0.8, abs=0.01) and p[320:].mean() == pytest.approx(0.32, abs=0.07)


def test_images_keep_all_their_classes(tmp_path):
    labels = torch.arange(192) % 3
    images = (labels[:, None, None] == torch.arange(12)[:, None] // 4).expand(-1, 12, 12).float()
    settings = {"task": "multiclass", "shared_trunk": "trained", **QUIET}
    torch_omni.run(torch.utils.data.TensorDataset(images, labels), out=tmp_path, **settings)
    assert torch_omni.load_run(tmp_path).predict(images[:3], decide="zero_one")[
        "decision_zero_one"
    ].tolist() == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": "x"}, "limit of 256"),
        ({"classes": "Cat,007"}, "'-1' is not among --classes"),
        ({"classes": "1,1.0"}, "names a class twice"),
        ({"score": "x"}, "for each of --classes"),
        ({"score": "p,q,r", "classes": "Cat,007,-1"}, "sum to 1.5, not 1"),
        ({"levels": 8}, "--levels does not apply"),
        ({"task": "binary", "classes": "a,b"}, "only with --task multiclass"),
        ({"task": "binary"}, "pass --task multiclass"),
        ({"task": "binary", "target": "x"}, "pass --task mean"),
        ({"network": lambda width: nn.Linear(width, 3)}, "list its classes in --classes"),
    ],
)
def test_a_mistake_is_named(tmp_path, settings, message):
    rows = [row | dict.fromkeys("pqr", 0.5) for row in animals(400)]
    with pytest.raises(InputError, match=message):
        torch_omni.run(rows, out=tmp_path, **TASK | settings, **QUIET)
