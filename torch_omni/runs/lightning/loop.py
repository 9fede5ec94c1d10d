"""The module that plays a whole run: it writes its rows, saves in time and stops on a signal."""

import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.loggers import Logger, WandbLogger
from tqdm import tqdm

from torch_omni.core.ranks import Ranks
from torch_omni.errors import InputError, OmniError, RunInterrupted
from torch_omni.runs.lightning.base import SessionModule
from torch_omni.runs.lightning.data import Steps
from torch_omni.runs.online import OnlineModel
from torch_omni.runs.recorder import Recorder
from torch_omni.runs.session import Session, join_records
from torch_omni.runs.settings import difference, fixed, to_plain

_ROWS_PER_STEP = 1024
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class RunModule(SessionModule):
    """One Lightning step is many rounds, since a step costs as much as a round.

    Attributes:
        summary: The run's summary, once it has stopped.
        failure: Why it stopped early, if it did.
    """

    def __init__(
        self, session: Session, model: OnlineModel, recorder: Recorder, distributed: bool
    ) -> None:
        super().__init__()
        self.session, self._model, self.recorder = session, model, recorder
        self.config = model.config.trainer
        self.summary: dict[str, Any] = {}
        self.failure: OmniError | None = None
        self._ranks = Ranks(distributed)
        self._signal, self._ended = 0, False

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        # A process's first optimiser takes a second to build, and only callbacks count steps.
        return super().configure_optimizers() if self.config.callbacks else None

    def train_dataloader(self) -> Steps:
        return Steps()

    def on_train_start(self) -> None:
        if self._ranks.size > 1:
            self._check_same_run()
        if self.device.type != "cpu":
            self.session.task.to(self.device)
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:  # These replace Lightning's, which stop mid-update.
                signal.signal(number, self._request_stop)
        self.recorder.start()
        if self.trainer.loggers or self.config.callbacks:
            self._model.measurements.listeners.append(self._publish)
        settings = to_plain(self._model.config)
        for logger in self._loggers():
            # MLflow refuses a second value for a setting, which a resumed run may have.
            logger.log_hyperparams(fixed(settings) if self.session.rounds else settings)
        self._saved_at = time.monotonic()
        self._bar = tqdm(
            total=self.session.stream.total_rows,
            initial=self.session.rounds,
            unit=" rows",
            unit_scale=True,
            mininterval=0.2 if sys.stderr.isatty() else 5,
            disable=not (self.config.progress and self.trainer.is_global_zero),
        )

    def _loggers(self) -> list[Logger]:
        """All but a `WandbLogger` whose run already gets everything, under a prefix."""
        return [
            logger
            for logger in super()._loggers()
            if not (isinstance(logger, WandbLogger) and self.recorder.logs_to(logger.experiment))
        ]

    def _request_stop(self, number: int, frame: object) -> None:
        if self._signal and self._ranks.size == 1:
            raise KeyboardInterrupt  # The second signal does not wait.
        self._signal = number

    def _check_same_run(self) -> None:
        """A launcher's processes may each have been meant to make a run of their own."""
        config = self._model.config
        mine = to_plain(config)
        mine |= {
            "file": Path(mine["data"] or "").name,  # Each machine may keep it in its own place.
            "folder": config.out and Path(config.out).name,
            "number of rows": self.session.stream.total_rows,
            "first round": self.session.rounds,
        }
        everyone: list[Any] = [None] * self._ranks.size
        dist.all_gather_object(everyone, mine)
        for rank, theirs in enumerate(everyone):
            if found := difference(everyone[0], theirs):
                raise InputError(
                    "The processes share one run, but its {} is {!r} in rank 0 and {!r} in rank "
                    "{}. For a run in each, set trainer.devices to 1.".format(*found, rank)
                )

    def training_step(self, step: int) -> None:
        self._ended = self._play_rounds()
        self._count_step()
        due = time.monotonic() - self._saved_at >= self.config.checkpoint_seconds
        votes = torch.tensor([due, self._signal == signal.SIGINT, self._signal == signal.SIGTERM])
        self._ranks.add_up(votes := votes.long())
        due, *signalled = votes.tolist()
        if any(signalled) and not self._ended:
            number = STOP_SIGNALS[signalled[1] > 0]
            self.failure = RunInterrupted(number, self.session.rounds)
        if self._ended or self.failure is not None:
            self._model.measurements.add_point()
            self.trainer.should_stop = True
        elif due:
            self.recorder.save()
            self._saved_at = time.monotonic()

    def on_train_end(self) -> None:
        """Save and summarise, whether the stream, a failure or a callback ended the run."""
        if self._whole:
            self.recorder.save()
        complete = self._ended and self.failure is None
        if complete:
            self._bar.total = self.session.rounds  # It may have been an estimate.
        self._bar.close()
        self.summary = self.recorder.summarise(complete)

    def _play_rounds(self) -> bool:
        """Play one step's rounds, and return whether the stream is over."""
        session, records, examples = self.session, [], None
        until = session.rounds + (1 if session.stream.live else _ROWS_PER_STEP)
        try:
            # Several processes may stop only where all of them do, between steps.
            while session.rounds < until and not (self._signal and self._ranks.size == 1):
                if (examples := session.next_batch()) is None:
                    break
                self._whole = False
                records.append(session.play(examples))
                self._whole = True
        except OmniError as error:
            # After a bad row the state is saved. After a failed round it may be half updated,
            # so the last checkpoint stands.
            self.failure = error
        if records:
            self.recorder.add(join_records(records))
            self._model.measurements.flush()
            self._show_progress()
        return self.failure is not None or (examples is None and not self._signal)

    def _show_progress(self) -> None:
        rounds, stream = self.session.rounds, self.session.stream
        if stream.total_rows is None and (fraction := stream.fraction_read()):
            self._bar.total = max(rounds, round(rounds / fraction))
        self._bar.update(rounds - self._bar.n)
