"""Everything that a run measures and writes."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from torch_omni.core.ranks import Ranks
from torch_omni.errors import DivergenceError
from torch_omni.report import write_report
from torch_omni.runs import checkpoint
from torch_omni.runs.config import StreamConfig
from torch_omni.runs.folder import RunFolder, label_of
from torch_omni.runs.rows_file import RowsFile
from torch_omni.runs.session import Session
from torch_omni.runs.task import Record
from torch_omni.runs.tracking import Tracker

_FEWEST_ROWS_BETWEEN_POINTS = 256
_POINTS_PER_DOUBLING = 16


class Recorder:
    """Keeps the rows file, the metrics, wandb and the checkpoint in step with a session.

    Every process calls every method, and only the one with a `folder` writes.

    Args:
        session: The run, already at its saved position if it is resumed.
        config: Its config.
        settings: The same as plain values.
        folder: Where to write, or None.
        saved: The checkpoint that the run continues, if any.
    """

    def __init__(
        self,
        session: Session,
        config: StreamConfig,
        settings: dict[str, Any],
        folder: RunFolder | None,
        saved: dict[str, Any] | None,
    ) -> None:
        self._session, self._config, self._settings = session, config, settings
        self._folder, self._saved = folder, saved
        self._ranks = Ranks(True)
        self._monitor = session.task.make_monitor(session.stream, config.seed)
        self._rows: RowsFile | None = None
        self._tracker: Tracker | None = None
        self._last_point = session.rounds
        self._cleanup = ExitStack()

    def start(self) -> None:
        saved, session = self._saved or {}, self._session
        if saved:
            self._monitor.load_state_dict(saved["monitor"])
        if self._folder is not None:
            path, wandb = self._folder.path, self._config.wandb
            images = ["source_row"] if "images" in session.stream.layout() else []
            header = ["round", *session.task.outputs, "label", *images]
            self._rows = RowsFile(path / session.task.file_name, header, saved.get("rows", (0, 0)))
            self._cleanup.callback(self._rows.close)
            self._folder.write_config(self._settings)
            self._tracker = Tracker(
                path,
                self._settings,
                project=wandb.project,
                name=wandb.name,
                run_id=saved.get("wandb_run"),
                mode=wandb.mode,
            )
            self._cleanup.callback(self._tracker.finish)
        if not saved:
            self.save()

    def add(self, record: Record) -> None:
        """Write and measure rows that the session has played."""
        if self._rows is not None:
            self._rows.append(record)
        measured = ~np.isnan(record["label"])
        if self._ranks.size > 1:
            measured &= self._ranks.owners(len(measured)) == self._ranks.rank
        rows = slice(None) if measured.all() else measured
        tensors = {
            name: torch.from_numpy(values[rows])
            for name, values in record.items()
            if values.dtype != object
        }
        self._monitor.update(
            round=tensors["round"],
            weight=tensors.get("weight"),
            groups=tensors["audited"],
            **self._session.task.measure(tensors),
        )
        # Points thin out as the run goes on, so that curves cost next to nothing.
        gap = max(_FEWEST_ROWS_BETWEEN_POINTS, self._last_point / _POINTS_PER_DOUBLING)
        if self._session.rounds >= self._last_point + min(gap, 100_000):
            self._add_point()

    def _add_point(self) -> None:
        self._last_point = self._session.rounds
        point = self._monitor.snapshot(self._last_point)
        if self._tracker is not None:
            self._tracker.log(self._last_point, point)

    def save(self) -> None:
        """Write a checkpoint. Every row played must have been added."""
        session = self._session
        for name, parameter in session.task.named_parameters():
            if not torch.nn.parameter.is_lazy(parameter) and not parameter.isfinite().all():
                raise DivergenceError(
                    f"By round {session.rounds}, {name} is not finite. Lower the learning rate."
                )
        monitor = self._monitor.state_dict()
        if self._folder is None or self._rows is None or self._tracker is None:
            return
        state = {
            "kind": session.task.kind,
            "settings": self._settings,
            "layout": session.stream.layout(),
            "session": session.state_dict(),
            "monitor": monitor,
            "rows": self._rows.mark(),
            "wandb_run": self._tracker.run_id,
        }
        checkpoint.save_checkpoint(self._folder.path / checkpoint.FILE_NAME, state)

    def summarise(self, complete: bool) -> dict[str, Any]:
        """Write metrics.json and the report, close wandb, and return the summary."""
        session = self._session
        if session.rounds > self._last_point:
            self._add_point()
        summary = {
            "kind": session.task.kind,
            "rounds": session.rounds,
            "complete": complete,
            "notes": session.stream.notes(),
            **self._monitor.summary(session.stream.group_names()),
        }
        if self._folder is not None and self._tracker is not None:
            self._folder.write_metrics(summary)
            subject = label_of(self._settings)
            title = f"{'Forecasts' if session.task.kind == 'forecast' else 'Coverage'}: {subject}"
            write_report(summary, self._folder.path / "report.html", title=title)
            self._tracker.finish(summary)
            summary |= {"out": str(self._folder.path), "wandb_url": self._tracker.url}
        return summary

    def close(self) -> None:
        self._cleanup.close()
