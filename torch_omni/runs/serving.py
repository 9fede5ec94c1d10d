"""Forecast new rows with a saved run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_omni.decisions import Loss, LossLike, as_loss, decide
from torch_omni.errors import CheckpointError, InputError
from torch_omni.runs import checkpoint
from torch_omni.runs.config import ConformalConfig, PredictConfig, RunConfig, StreamConfig
from torch_omni.runs.importing import is_built_in
from torch_omni.runs.models import build_task
from torch_omni.runs.rows_file import csv_lines
from torch_omni.runs.settings import from_plain
from torch_omni.runs.task import Task
from torch_omni.streams.encoding import TableEncoder
from torch_omni.streams.image_stream import ImageStream
from torch_omni.streams.images import open_unlabelled
from torch_omni.streams.options import ImageOptions, TableFormat
from torch_omni.streams.recorded import RecordedStream
from torch_omni.streams.table_stream import TableStream, is_live, make_encoder
from torch_omni.streams.tables import TableReader

_BATCH_ROWS = 256


class SavedRun:
    """A run's forecaster and encoder, as last saved. It learns nothing and writes nothing."""

    def __init__(self, saved: dict[str, Any], code: Mapping[str, Any]) -> None:
        kind = RunConfig if saved["kind"] == "forecast" else ConformalConfig
        config: StreamConfig = from_plain(kind, saved["settings"])
        if getattr(config, "adversary", None):
            raise InputError("This run played an adversary, so it has no columns to read.")
        for key, given in code.items():
            named = getattr(config, key, None)
            if given is None and not is_built_in(named):
                raise InputError(
                    f"This run used the {key} {named}. A checkpoint never imports code, "
                    f"so name it again with --{key}."
                )
            config = config if given is None or named is None else replace(config, **{key: given})
        self._config, self._layout = config, saved["layout"]
        self._task: Task | None = None
        self._task_state = saved["session"]["task"]
        self._encoder: TableEncoder | None = None
        if "plan" in self._layout:
            self._encoder = make_encoder(self._layout)
            self._encoder.load_state_dict(saved["session"]["stream"]["encoder"])

    def predict(
        self,
        rows: Any,
        *,
        decide: Sequence[str] | Mapping[str, LossLike] = (),
        table: TableFormat | None = None,
        images: ImageOptions | None = None,
    ) -> dict[str, np.ndarray]:
        """Forecast raw rows, and return one array per output column.

        Args:
            rows: A path, a frame, a list of dicts or a dict of lists; or images, for a run on
                images. Columns are matched by name, and extra ones are ignored.
            decide: Losses, each of which adds a column "decision_<name>".
            table: How a file is written. By default, as the run's file was.
            images: Where a table keeps its image paths.
        """
        parts = list(self.batches(rows, decide, table, images))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def batches(
        self,
        rows: Any,
        losses: Sequence[str] | Mapping[str, LossLike],
        table: TableFormat | None,
        images: ImageOptions | None,
    ) -> Iterator[dict[str, np.ndarray]]:
        """What `predict` returns, a batch at a time, in flat memory."""
        named = _named_losses(losses)
        if named and not isinstance(self._config, RunConfig):
            raise InputError("Decisions need probabilities, and this is a conformal run.")
        with closing(self._open(rows, table, images)) as stream:
            task, size = self._task_for(stream), 1 if stream.live else _BATCH_ROWS
            if not stream.start(size):
                raise InputError("The data has no rows.")
            while (examples := stream.next_batch(size)) is not None:
                record = task.record(examples, task.predict(examples))
                part = {"row": examples.first_round + np.arange(len(examples))}
                part |= {name: record[name] for name in task.outputs}
                for name, loss in named.items():
                    action = decide(torch.from_numpy(record["forecast"]), loss)
                    part[f"decision_{name}"] = action.numpy()
                yield part | _file_names(stream, examples.columns)

    def _open(
        self, rows: Any, table: TableFormat | None, images: ImageOptions | None
    ) -> RecordedStream:
        config = self._config
        if self._encoder is None:
            options = images if images and images.column else config.images
            source = open_unlabelled(rows, self._layout["images"], options, table=table)
            return ImageStream(source, self._layout["classes"])
        if table in (None, TableFormat()):
            # Dialects are detected afresh. What the run had to be told about its cells still holds.
            table = TableFormat(header=config.table.header, missing=config.table.missing)
        if isinstance(rows, Mapping) and all(np.ndim(cell) == 0 for cell in rows.values()):
            rows = [rows]
        reader = TableReader(rows, table)
        try:
            return TableStream(reader, self._layout, live=is_live(rows), encoder=self._encoder)
        except BaseException:
            reader.close()
            raise

    def _task_for(self, stream: RecordedStream) -> Task:
        if self._task is None:
            task = build_task(self._config, stream)
            try:
                task.load_state_dict(self._task_state)
            except RuntimeError as error:
                raise CheckpointError("The network is not the one that this run saved.") from error
            self._task = task
        return self._task


def load_run(folder: str | Path, *, network: Any = None, classifier: Any = None) -> SavedRun:
    """Load a run for serving.

    Args:
        folder: The run's folder.
        network: Its network again, as a class, a module or a name, unless that is built in.
        classifier: Likewise, the classifier of a run that gives label sets.
    """
    saved = checkpoint.load_checkpoint(Path(folder) / checkpoint.FILE_NAME)
    return SavedRun(saved, {"network": network, "classifier": classifier})


def predict_to_file(config: PredictConfig) -> int:
    """Do what `torch-omni predict` does, and return the number of rows."""
    out = Path(config.out)
    if out.is_file():
        with out.open("rb") as earlier:
            start = earlier.readline(200)
        if start and not start.startswith((b"row,forecast", b"row,lower,", b"row,set,")):
            raise InputError(f"{out} exists and is not earlier predictions. Choose another --out.")
        if Path(config.data).exists() and out.samefile(config.data):
            raise InputError(f"{out} is the input. Choose another --out.")
    run = load_run(config.run_dir, network=config.network, classifier=config.classifier)
    parts = run.batches(config.data, config.decide, config.table, config.images)
    part, written = next(parts), 0
    out.parent.mkdir(parents=True, exist_ok=True)
    with out.open("wb") as file:
        file.write((",".join(part) + "\n").encode())
        while part:
            file.write(csv_lines(part))
            file.flush()
            written += len(part["row"])
            part = next(parts, {})
    return written


def _named_losses(losses: Sequence[str] | Mapping[str, LossLike]) -> dict[str, Loss]:
    if not isinstance(losses, Mapping):
        losses = {str(name): name for name in ([losses] if isinstance(losses, str) else losses)}
    return {name: as_loss(loss) for name, loss in losses.items()}


def _file_names(stream: RecordedStream, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    from torch_omni.report.text import spreadsheet_safe

    if not isinstance(stream, ImageStream) or (paths := stream.source.paths) is None:
        return {}
    names = [spreadsheet_safe(str(paths[row])) for row in columns["source_row"]]
    return {"path": np.array(names, object)}
