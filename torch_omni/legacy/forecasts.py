"""Bring forecasts that were held in format version 1 up to date.

Version 1 kept a dict of tensors under `context`. The results here are in the plain form of
`core.notes.to_plain`.
"""

from typing import Any

import torch
from torch import Tensor

# What conformal predictors and their helpers kept, which are now fields of their forecasts.
_OWN_FIELDS = ("frames", "ends", "unit", "odds", "prediction")


def _note(kind: str, **fields: Any) -> dict[str, Any]:
    return {"__note__": kind, **fields}


def _array(tensor: Tensor) -> dict[str, Tensor]:
    return {"__array__": tensor.cpu()}


def upgrade_forecast(fields: dict[str, Any]) -> dict[str, Any]:
    """Map a saved forecast's fields, of any version, to today's."""
    if "context" not in fields:
        return fields
    context = (fields := dict(fields)).pop("context")
    own = {name: _array(context[name]) for name in _OWN_FIELDS if name in context}
    if "values" in context:
        return fields | {"notes": _note("ClassValues", values=_array(context["values"]))}
    offset, offsets = context["offset"], list[Any]([None])
    if fields["guide"] is not None:
        offsets.append(_note("GuideNote", offset=_array(offset)))
    if "signals" in context:
        signals, raw = _array(context["signals"]), _array(context["tracked"])
        offsets.append(_note("TrackerNote", signals=signals, raw=raw))
    members = _array(context.get("members", torch.ones(len(offset), 1, dtype=torch.float32)))
    batch = _note("Batch", x=context["x"], rounds=_array(fields["round"]), members=members)
    # The guard's shift has moved from the offset into the copies. See `states.py`.
    advised = context.get("tracked", context.get("lead", offset))
    advice = _note("Advice", offset=_array(advised), x=context.get("features"))
    notes = _note("SwapNote", batch=batch | {"score": None}, advice=advice, guard=None)
    drawn = {
        "value": fields["value"].cpu().double(),
        "band": fields["level"],
        "copy": fields["copy"],
    }
    drawn["shift"] = torch.zeros_like(offset)
    played = _note("Played", **{name: _array(tensor) for name, tensor in drawn.items()})
    return fields | own | {"notes": notes | {"offsets": tuple(offsets), "played": played}}


def upgrade_pending(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The same for a forecast in a checkpoint, which was saved beside the name of its class."""
    if kind == "Forecast":
        helpers = {"frames": "Centre", "prediction": "Side"}
        kind = next((name for key, name in helpers.items() if key in fields["context"]), kind)
    return _note(kind, **upgrade_forecast(fields))
