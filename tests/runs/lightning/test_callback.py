import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from tests.support import logistic_stream
from torch_omni import metrics
from torch_omni.errors import InputError
from torch_omni.lightning import MulticalibrationCallback

X, Y = logistic_stream(2000)
GROUPS = torch.stack([X[:, 1] > 0.5, X[:, 2] > 0], 1)


class OneFeature(LightningModule):
    """It cannot see the second feature, so it is off on the first group."""

    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(1.7))

    def forward(self, x):
        return (self.slope * x[:, :1]).sigmoid()

    def training_step(self, batch):
        return torch.nn.functional.binary_cross_entropy(self(batch[0])[:, 0], batch[1])

    def validation_step(self, batch, index, dataloader_idx=0):
        x, y, groups = batch
        truth = (2 * x[:, 0] - x[:, 1]).sigmoid()
        return {"forecast": self(x), "label": y, "groups": groups, "benchmark": truth}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05)


def loader(rows=slice(None)):
    return DataLoader(TensorDataset(X[rows], Y[rows], GROUPS[rows]), batch_size=300)


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = len(callbacks) > 1
    return Trainer(callbacks=list(callbacks), enable_checkpointing=saves, **quiet, **options)


def test_the_logged_figures_are_the_metrics_of_the_last_epoch_and_can_be_monitored(tmp_path):
    module, callback = OneFeature(), MulticalibrationCallback(["unseen", "harmless"])
    best = ModelCheckpoint(tmp_path, monitor="val/worst_group_sigma")
    (fitter := trainer(callback, best, max_epochs=2)).fit(module, loader(), loader())
    logged, p = fitter.callback_metrics, module(X)[:, 0].detach()
    members = torch.column_stack([torch.ones(2000, dtype=torch.bool), GROUPS])
    errors = metrics.MulticalibrationError(3, grid=20)(p, Y, members)
    expected = {
        "labelled_rows": 2000,
        "brier": (p - Y).square().mean(),
        "multicalibration/groups_swap_l2": errors["swap_l2"],
        "regret/squared": logged["val/brier"] - logged["val/brier_benchmark"],
    }
    for name, value in expected.items():
        assert float(logged[f"val/{name}"]) == pytest.approx(float(value), rel=1e-4), name
    assert callback.summaries["val"]["worst_group"]["name"] == "unseen"
    assert best.best_model_score > 8


def test_training_rows_come_from_extract_and_loaders_stay_apart():
    def extract(module, outputs, batch):
        return {"forecast": module(batch[0]), "label": batch[1]}

    callback = MulticalibrationCallback(stages=["train", "val"], extract=extract)
    loaders = [loader(slice(100)), loader(slice(400))]
    (fitter := trainer(callback, max_epochs=1)).fit(OneFeature(), loader(), loaders)
    rows = [
        fitter.callback_metrics[f"{name}/labelled_rows"] for name in ("train", "val_0", "val_1")
    ]
    assert rows == [2000, 100, 400]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"extract": lambda module, outputs, batch: None}, "return a dict"),
        ({"extract": lambda _, __, batch: {"forecast": batch[0][:, 0], "label": Y}}, "outside"),
        ({}, "group_names"),
        ({"group_names": ["one"]}, "shape"),
    ],
)
def test_outputs_that_cannot_be_measured_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        trainer(MulticalibrationCallback(**options)).validate(OneFeature(), loader(), verbose=False)
