"""The settings of `torch-omni serve`. Nothing heavy is imported here."""

from dataclasses import dataclass, field, fields

from torch_omni.errors import InputError
from torch_omni.runs.config import WandbConfig


@dataclass(kw_only=True)
class Limits:
    """What the server refuses, and what it forgets.

    Args:
        body_bytes: The largest request body.
        rows: The most rows in a request, and in a batch of requests.
        pending: The most ids that may await a label. New rows are refused beyond it.
        waiting: The most requests that may queue for the model.
        expire_seconds: How long an id waits for its label.
        remembered: For how many later rows a labelled or expired id is still recognised.
    """

    body_bytes: int = 1_048_576
    rows: int = 1000
    pending: int = 100_000
    waiting: int = 1024
    expire_seconds: float = 30 * 86_400.0
    remembered: int = 10_000_000


@dataclass(kw_only=True)
class ServeConfig:
    """Forecast over HTTP with a saved run, and go on learning from labels.

    Args:
        run_dir: The folder of a run, or what OnlineModel.save wrote. Its files stay as they are.
        port: The port. With 0, a free one is chosen and printed.
        host: The address. Any but loopback needs a token in TORCH_OMNI_TOKEN.
        out: The folder for the server's checkpoint and log. By default RUN_DIR/serve.
        network: The run's network again, unless it is built in. A checkpoint never imports code.
        classifier: Likewise, the classifier of a run that gives label sets.
        label_delay: In place of the run's. With 0, labels are learned as they come.
        allow_absent: Whether a row may leave out a column, which is then missing.
        checkpoint_seconds: Time between checkpoints. A restart replays the log since the last.
        threads: Threads for the model. Only a large network gains from more than one.
        limits: What the server refuses, and what it forgets.
        wandb: Tracking.
    """

    run_dir: str
    port: int = 8000
    host: str = "127.0.0.1"
    out: str | None = None
    network: str | None = None
    classifier: str | None = None
    label_delay: int | None = None
    allow_absent: bool | None = None
    checkpoint_seconds: float = 30.0
    threads: int = 1
    limits: Limits = field(default_factory=Limits)
    wandb: WandbConfig = field(default_factory=WandbConfig)

    def __post_init__(self) -> None:
        if not 0 <= self.port < 2**16:
            raise InputError(f"port must be from 0 to 65535, not {self.port}.")
        amounts = {f"limits.{f.name}": getattr(self.limits, f.name) for f in fields(Limits)}
        amounts |= {"checkpoint_seconds": self.checkpoint_seconds, "threads": self.threads}
        for name, amount in amounts.items():
            if not amount > 0:
                raise InputError(f"{name} must be above 0, not {amount}.")
