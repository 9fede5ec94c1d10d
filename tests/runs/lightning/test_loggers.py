"""What arrives in TensorBoard's and MLflow's own stores, as their own readers see it."""

import pytest
from lightning.pytorch.loggers import MLFlowLogger, TensorBoardLogger

import torch_omni
from tests.runs.lightning.test_callback import OneFeature, loader
from tests.runs.lightning.test_module import trainer
from tests.support import QUIET
from torch_omni.lightning import MulticalibrationCallback, OnlineModule, StreamDataModule

# Lightning warns when it has to change a name for MLflow.
pytestmark = pytest.mark.filterwarnings("error:MLFlow only allows")
GROUPS = ["job = student and age ≤ 30", "age < 25"]
MODEL = {"target": "y", "levels": 4, "network": "linear", "group": GROUPS}


class TensorBoard:
    def __init__(self, folder):
        pytest.importorskip("tensorboard")
        self.logger = TensorBoardLogger(folder)

    def _events(self):
        from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

        return EventAccumulator(self.logger.log_dir).Reload()

    def curve(self, name):
        return {point.step: point.value for point in self._events().Scalars(name)}

    def setting(self, name):
        from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

        content = self._events().PluginTagToContent("hparams")["_hparams_/session_start_info"]
        return HParamsPluginData.FromString(content).session_start_info.hparams[name].string_value


class MLflow:
    def __init__(self, folder):
        pytest.importorskip("mlflow")
        store = f"sqlite:///{folder / 'mlflow.db'}"
        self.logger = MLFlowLogger(tracking_uri=store, artifact_location=folder.as_uri())

    def curve(self, name):
        points = self.logger.experiment.get_metric_history(self.logger.run_id, name)
        return {point.step: point.value for point in points}

    def setting(self, name):
        return self.logger.experiment.get_run(self.logger.run_id).data.params[name]


@pytest.fixture(params=[TensorBoard, MLflow])
def store(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return request.param(tmp_path)


def test_a_run_logs_its_curves_and_settings_and_goes_on_after_a_resume(store, tmp_path, rows):
    briers = {}
    for stop, options in ((64, {}), (128, {"checkpoint_seconds": 5})):
        options |= {"logger": store.logger, "progress": False}
        settings = MODEL | QUIET | {"trainer": options, "out": tmp_path / "run", "resume": True}
        summary = torch_omni.run(rows[:stop], **settings)
        briers[stop] = summary["brier"]
    assert store.curve("brier") == pytest.approx(briers)
    regret = summary["losses"]["cost:1:5"]["regret"]
    assert store.curve("regret/cost_1_5")[128] == pytest.approx(regret, abs=1e-6)
    assert store.setting("group") == str(GROUPS) and store.setting("network") == "linear"


def test_a_conformal_run_logs_each_coverage(store, rows):
    settings = {"target": "amount", "coverage": [0.5, 0.9], "levels": 4, "network": "linear"}
    options = {"logger": store.logger, "progress": False}
    summary = torch_omni.run_conformal(
        rows[:128], trainer=options, wandb=QUIET["wandb"], **settings
    )
    for coverage, figures in zip((0.5, 0.9), summary["coverages"], strict=True):
        assert store.curve(f"coverage_{coverage}") == pytest.approx({128: figures["coverage"]})


def test_the_module_logs_against_the_round(store, tmp_path, rows):
    module = OnlineModule(**MODEL)
    fitter = trainer(tmp_path, logger=store.logger, log_every_n_steps=2, enable_checkpointing=False)
    fitter.fit(module, datamodule=StreamDataModule(rows[:160]))
    curve = store.curve("brier")
    assert list(curve) == [32, 64, 128, 160]
    assert curve[160] == pytest.approx(module.online_model().metrics()["brier"])


def test_the_callback_logs_each_epoch(store, tmp_path):
    callback = MulticalibrationCallback(GROUPS)
    options = {"max_epochs": 2, "log_every_n_steps": 1, "enable_checkpointing": False}
    fitter = trainer(tmp_path, logger=store.logger, callbacks=[callback], **options)
    fitter.fit(OneFeature(), loader(), loader())
    for name in ("val/worst_group_sigma", "val/swap_regret/cost_1_5"):
        _, last = store.curve(name).values()
        assert last == pytest.approx(float(fitter.callback_metrics[name]))
    assert callback.summaries["val"]["worst_group"]["name"] == GROUPS[0]
