"""Whole runs, from a config to a folder of results."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from torch_omni.core.arguments import count
from torch_omni.errors import CheckpointError, InputError
from torch_omni.runs import checkpoint
from torch_omni.runs.config import ConformalConfig, RunConfig, StreamConfig
from torch_omni.runs.folder import ROW_FILES, RunFolder, label_of
from torch_omni.runs.models import build_task
from torch_omni.runs.session import Session
from torch_omni.runs.settings import check_same, from_plain, to_plain
from torch_omni.runs.sources import open_stream
from torch_omni.streams.examples import Stream
from torch_omni.streams.recorded import RecordedStream


def run(data: Any = None, **settings: Any) -> dict[str, Any]:
    """Do what `torch-omni run` does, and return the contents of metrics.json.

    Args:
        data: A path, a pandas or polars frame, or a torch Dataset of images.
        **settings: The keys of the YAML config. `network` may also be a class or a module.

    Returns:
        The summary, with the run's folder under "out".
    """
    return execute(from_plain(RunConfig, {"data": data, **settings}))


def run_conformal(data: Any, **settings: Any) -> dict[str, Any]:
    """Do what `torch-omni conformal` does. The arguments and result are as for `run`."""
    return execute(from_plain(ConformalConfig, {"data": data, **settings}))


def execute(config: StreamConfig) -> dict[str, Any]:
    """Run to the end of the stream. A process that does not write returns an empty summary."""
    _check(config)
    settings, leads = to_plain(config), _processes(config) == 1 or _is_first_process()
    with ExitStack() as stack:
        folder, saved = None, None
        if config.resume:
            assert config.out is not None
            folder = stack.enter_context(RunFolder(config.out, "", resume=True)) if leads else None
            saved = _saved_run(Path(config.out), config, settings)
        stream = open_stream(config, saved["layout"] if saved else None)
        stack.callback(stream.close)
        stack.enter_context(_threads(config.trainer.threads))
        session = _open_session(config, stream, saved)
        # A mistake found so far has left no folder behind, and has not waited for Lightning.
        if leads and folder is None:
            folder = stack.enter_context(RunFolder(config.out, label_of(settings)))

        from torch_omni.runs.loop import StreamModule, make_trainer, quiet_lightning
        from torch_omni.runs.recorder import Recorder

        stack.enter_context(quiet_lightning())
        recorder = Recorder(session, config, settings, folder, saved)
        stack.callback(recorder.close)
        module = StreamModule(session, recorder, config.trainer)
        make_trainer(config.trainer).fit(module)
        if torch.distributed.is_initialized() and _processes(config) > 1:
            torch.distributed.barrier()
            torch.distributed.destroy_process_group()
    if not leads:
        return {}  # The first process reports any failure; an exit code here would kill it.
    if module.failure is not None:
        raise module.failure
    return module.summary


def _open_session(config: StreamConfig, stream: Stream, saved: dict[str, Any] | None) -> Session:
    if stream.live and _processes(config) > 1:
        raise InputError("Several processes each read the data, so it cannot come from a pipe.")
    session = Session(stream, build_task(config, stream), config.batch_size, config.label_delay)
    if saved:
        try:
            session.load_state_dict(saved["session"])
        except RuntimeError as error:
            raise CheckpointError("Cannot resume: the network is not the saved one.") from error
    if isinstance(stream, RecordedStream) and not stream.start(config.batch_size) and not saved:
        raise InputError("The data has no rows.")
    return session


def _check(config: StreamConfig) -> None:
    least = {
        "batch-size": (config.batch_size, 1),
        "label-delay": (config.label_delay, 0),
        "seed": (config.seed, 0),
        "trainer.devices": (config.trainer.devices, 1),
        "trainer.num-nodes": (config.trainer.num_nodes, 1),
        "trainer.threads": (config.trainer.threads, 1),
    }
    for name, (value, bound) in least.items():
        count(f"--{name}", value, bound)
    if config.resume and config.out is None:
        raise InputError("--resume needs the run's folder in --out.")


def _saved_run(out: Path, config: StreamConfig, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The checkpoint to continue, or None if the run was stopped before its first row."""
    path = out / checkpoint.FILE_NAME
    if not path.exists() and not _holds_results(out):
        return None
    saved = checkpoint.load_checkpoint(path)
    if (saved["kind"] == "forecast") != isinstance(config, RunConfig):
        command = "run" if saved["kind"] == "forecast" else "conformal"
        raise CheckpointError(f"Cannot resume: {out} was made by `torch-omni {command}`.")
    # Settings that were added since the run was saved take their defaults.
    check_same(to_plain(from_plain(type(config), saved["settings"])), settings)
    return saved


def _holds_results(out: Path) -> bool:
    for path in (out / name for name in ROW_FILES):
        if path.exists():
            with path.open("rb") as file:
                if file.readline() and file.readline():
                    return True
    return (out / "metrics.json").exists()


def _processes(config: StreamConfig) -> int:
    return config.trainer.devices * config.trainer.num_nodes


def _is_first_process() -> bool:
    """Launchers say this in the environment, before Lightning can be asked."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)


@contextmanager
def _threads(threads: int) -> Iterator[None]:
    """A round's matrices are mostly too small to gain from threads, which then only spin."""
    before = torch.get_num_threads()
    try:
        with threadpool_limits(1, user_api="blas"):
            torch.set_num_threads(threads)
            yield
    finally:
        torch.set_num_threads(before)
