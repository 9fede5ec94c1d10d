"""The Lightning loop."""

import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from tqdm import tqdm

from torch_omni.core.ranks import Ranks
from torch_omni.errors import InputError, OmniError, RunInterrupted
from torch_omni.runs.config import TrainerConfig
from torch_omni.runs.recorder import Recorder
from torch_omni.runs.session import Session, join_records

_ROWS_PER_STEP = 1024
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class StreamModule(LightningModule):
    """Plays a session. One Lightning step is many rounds, since a step costs as much as a round.

    The loader hands out only step numbers. Each batch is fetched from the stream when it is
    played, so Lightning's prefetch can neither lose a batch nor move an adversary early.

    Attributes:
        summary: The run's summary, once it has stopped.
        failure: Why it stopped early, if it did.
    """

    def __init__(self, session: Session, recorder: Recorder, config: TrainerConfig) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.session, self.recorder, self.config = session, recorder, config
        # DDP wants a parameter. The forecaster's own stay out of its sight: they are summed by
        # copy, and most copies have no gradient in a step.
        self.placeholder = torch.nn.Parameter(torch.zeros(()))
        self.summary: dict[str, Any] = {}
        self.failure: OmniError | None = None
        self._ranks = Ranks(True)
        self._signal = 0
        self._whole = True

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Iterator[int]:
        return count()

    def on_train_start(self) -> None:
        if self.device.type != "cpu":
            self.session.task.to(self.device)
        if threading.current_thread() is threading.main_thread():
            for number in _STOP_SIGNALS:  # These replace Lightning's, which stop mid-update.
                signal.signal(number, self._request_stop)
        self.recorder.start()
        self._saved_at = time.monotonic()
        self._bar = tqdm(
            total=self.session.stream.total_rows,
            initial=self.session.rounds,
            unit=" rows",
            unit_scale=True,
            mininterval=0.2 if sys.stderr.isatty() else 5,
            disable=not (self.config.progress and self.trainer.is_global_zero),
        )

    def _request_stop(self, number: int, frame: object) -> None:
        if self._signal and self._ranks.size == 1:
            raise KeyboardInterrupt  # The second signal does not wait.
        self._signal = number

    def training_step(self, step: int) -> None:
        ended = self._play_rounds()
        due = time.monotonic() - self._saved_at >= self.config.checkpoint_seconds
        votes = torch.tensor([due, self._signal == signal.SIGINT, self._signal == signal.SIGTERM])
        self._ranks.add_up(votes := votes.long())
        due, *signalled = votes.tolist()
        if any(signalled) and not ended:
            number = _STOP_SIGNALS[signalled[1] > 0]
            self.failure = RunInterrupted(number, self.session.rounds)
        stop = ended or self.failure is not None
        if self._whole and (due or stop):
            self.recorder.save()
            self._saved_at = time.monotonic()
        if stop:
            if ended and self.failure is None:
                self._bar.total = self.session.rounds  # It may have been an estimate.
            self._bar.close()
            self.summary = self.recorder.summarise(complete=self.failure is None)
            self.trainer.should_stop = True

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
            self._show_progress()
        return self.failure is not None or (examples is None and not self._signal)

    def _show_progress(self) -> None:
        rounds, stream = self.session.rounds, self.session.stream
        if stream.total_rows is None and (fraction := stream.fraction_read()):
            self._bar.total = max(rounds, round(rounds / fraction))
        self._bar.update(rounds - self._bar.n)


def make_trainer(config: TrainerConfig) -> Trainer:
    several = config.devices * config.num_nodes > 1
    if several and config.num_nodes == 1 and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # One machine needs no open port.
    try:
        return Trainer(
            accelerator=config.accelerator,
            devices=config.devices,
            num_nodes=config.num_nodes,
            # Gloo reduces the metrics' CPU tensors as well as gradients on any device.
            strategy=DDPStrategy(process_group_backend="gloo") if several else "auto",
            max_epochs=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
    except Exception as error:
        raise InputError(f"Lightning refused the trainer settings: {error}") from error


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence advice meant for offline training, and put the signal handlers back afterwards."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    handlers = [signal.getsignal(number) for number in _STOP_SIGNALS]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if threading.current_thread() is threading.main_thread():
            for number, handler in zip(_STOP_SIGNALS, handlers, strict=True):
                signal.signal(number, handler or signal.SIG_DFL)
