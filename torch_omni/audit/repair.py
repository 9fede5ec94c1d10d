"""The command that repairs an audited score."""

import json
import shlex
from dataclasses import asdict
from typing import Any

from torch_omni.audit.config import AuditConfig
from torch_omni.streams.options import TableFormat


def repair_command(config: AuditConfig) -> str:
    """`torch-omni run` on the same table, read in the same way, quoted for a POSIX shell."""
    data = str(config.data)
    words = ["torch-omni", "run", f"./{data}" if data.startswith("-") and data != "-" else data]
    options = {
        name: getattr(config, name)
        for name in ("target", "score", "positive", "drop", "groups", "weight")
        if getattr(config, name) not in (None, [])
    }
    defaults = asdict(TableFormat())
    options |= {f"table.{k}": v for k, v in asdict(config.table).items() if v != defaults[k]}
    for name, value in options.items():
        text = _spell(value)
        words += [f"--{name}={text}"] if text.startswith("-") else [f"--{name}", text]
    return shlex.join(words)


def _spell(value: Any) -> str:
    if isinstance(value, list):
        is_plain = value and not any("," in item or item.startswith("[") for item in value)
        return ",".join(value) if is_plain else json.dumps(value, ensure_ascii=False)
    return json.dumps(value) if isinstance(value, bool) else str(value)
