"""Weights & Biases: online when the user is logged in, offline otherwise, and never fatal."""

import inspect
import logging
import os
import shlex
import sys
from pathlib import Path
from typing import Any, Literal

from torch_omni.errors import InputError

Mode = Literal["auto", "online", "offline", "disabled"]
_MODES = ("auto", "online", "offline", "disabled")
_START_TIMEOUT_SECONDS = 20
_MAX_TABLE_ROWS = 10_000


class Tracker:
    """One wandb run, with every curve drawn against `round`.

    A failure inside wandb costs a line on stderr and the tracking, never the run.

    Args:
        directory: The folder that receives `wandb/`.
        config: The run's settings.
        project: The wandb project. Under `wandb agent` the sweep's project and run are used.
        name: The run's display name.
        run_id: The id of an earlier run to continue.
        mode: "auto" follows WANDB_MODE if it is set. Otherwise it is online when the user is
            logged in and offline when not.
    """

    def __init__(
        self,
        directory: Path | str,
        config: dict[str, Any],
        *,
        project: str,
        name: str | None = None,
        run_id: str | None = None,
        mode: Mode = "auto",
    ) -> None:
        if mode not in _MODES:
            raise InputError(f"The wandb mode must be one of {', '.join(_MODES)}, not {mode!r}.")
        self.run_id = run_id
        self.url: str | None = None
        self._run: Any = None
        wanted = os.environ.get("WANDB_MODE", "").lower() if mode == "auto" else mode
        if wanted == "disabled":
            return
        arguments: dict[str, Any] = {"dir": str(directory), "config": config, "name": name}
        # An agent has already chosen the project and the run, and wandb warns if we choose too.
        if not os.environ.get("WANDB_SWEEP_ID"):
            arguments |= {"project": project, "id": run_id}
        try:
            self._start(arguments, offline=wanted in ("offline", "dryrun"))
        except Exception as error:
            self._give_up(error)

    def _start(self, arguments: dict[str, Any], *, offline: bool) -> None:
        import wandb

        def start(mode: Literal["online", "offline"], **more: Any) -> Any:
            settings = wandb.Settings(
                silent=True,
                console="off",
                init_timeout=_START_TIMEOUT_SECONDS,
                # Probing and sampling the machine takes CPU time from the stream.
                x_disable_stats=True,
                x_disable_machine_info=True,
            )
            return wandb.init(**arguments, **more, mode=mode, settings=settings)

        reason = "offline"
        if not offline and not _is_logged_in():
            reason = "not logged in"
        elif not offline:
            try:
                self._run = start("online", resume="allow")
                self.url = self._run.url
            except Exception as error:
                reason = f"not reachable ({_first_line(error)})"
                wandb.teardown()
        if self._run is None:
            self._run = start("offline")
            folder = shlex.quote(str(Path(arguments["dir"]) / "wandb"))
            _say(f"wandb is {reason}; upload later: wandb login; wandb sync {folder}/offline-run-*")
        self.run_id = self._run.id
        # wandb drops a step lower than the last, which a resumed run would send.
        self._run.define_metric("round")
        self._run.define_metric("*", step_metric="round")

    def log(self, round: int, scalars: dict[str, float]) -> None:
        """Add one point to each curve."""
        if self._run is not None:
            try:
                self._run.log({**scalars, "round": round})
            except Exception as error:
                self._give_up(error)

    def finish(self, summary: dict[str, Any] | None = None) -> None:
        """Log the summary's figures, tables and pictures, and close. None marks a run cut short."""
        if self._run is None:
            return
        try:
            if summary is not None:
                self._log_summary(summary)
            self._run.finish(exit_code=int(summary is None))
            self._run = None
        except Exception as error:
            self._give_up(error)

    def _log_summary(self, summary: dict[str, Any]) -> None:
        import wandb

        from torch_omni.report import main_pictures, verdict

        media: dict[str, Any] = {}
        for key, title in (("groups", "groups"), ("levels", "level_usage")):
            if rows := summary.get(key, [])[:_MAX_TABLE_ROWS]:
                data = [list(row.values()) for row in rows]
                media[title] = wandb.Table(columns=list(rows[0]), data=data)
        for key, picture in main_pictures(summary).items():
            media[f"figures/{key}"] = wandb.Image(picture)
        self._run.log({**media, "round": summary.get("rounds", summary["labelled_rows"])})
        scalars = {key: value for key, value in summary.items() if isinstance(value, int | float)}
        self._run.summary.update({**scalars, "verdict": verdict(summary)})

    def _give_up(self, error: Exception) -> None:
        _say(f"wandb failed, so tracking stops here: {_first_line(error)}")
        run, self._run = self._run, None
        if run is not None:
            try:
                run.finish(exit_code=1)
            except Exception:
                logging.getLogger(__name__).debug("wandb did not close", exc_info=True)


def _is_logged_in() -> bool:
    """Whether wandb has credentials. This asks neither the user nor the server."""
    import wandb

    wandb.setup(wandb.Settings(silent=True))
    if "prompt" in inspect.signature(wandb.login).parameters:
        return wandb.login(prompt=False, verify=False)
    return bool(wandb.api.api_key)  # before `login` could be told not to prompt


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def _say(line: str) -> None:
    print(line, file=sys.stderr)
