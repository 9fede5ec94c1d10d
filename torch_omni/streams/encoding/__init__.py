"""Turns table rows into features and groups, using only the rows so far."""

from torch_omni.streams.encoding.encoder import Encoded, TableEncoder
from torch_omni.streams.encoding.history import LabelHistory
from torch_omni.streams.encoding.plan import EncodingPlan, plan_encoding

__all__ = ["Encoded", "EncodingPlan", "LabelHistory", "TableEncoder", "plan_encoding"]
