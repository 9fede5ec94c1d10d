"""Groups as readable conditions on a row, and the search for miscalibrated ones."""

from torch_omni.groups.conditions import Comparison, Group
from torch_omni.groups.evaluation import membership
from torch_omni.groups.evidence import EventResiduals, MeanResiduals
from torch_omni.groups.finding import FoundGroup, find_miscalibrated
from torch_omni.groups.parsing import parse_group

__all__ = [
    "Comparison",
    "EventResiduals",
    "FoundGroup",
    "Group",
    "MeanResiduals",
    "find_miscalibrated",
    "membership",
    "parse_group",
]
