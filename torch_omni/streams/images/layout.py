"""What a trained forecaster needs to be the same in any later images."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch_omni.streams.images.groups import FEATURE_GROUPS, Condition, Group
from torch_omni.streams.images.pixels import Range, Shape


@dataclass(frozen=True, kw_only=True)
class ImageLayout:
    """The shape, scaling and groups of a stream. Save it with `dataclasses.asdict`.

    Attributes:
        shape: Channels, height and width.
        value_range: Black and white, for arrays whose type does not say.
        phases: The names of the drift phases' groups.
        last_phase: Index of the phase in which the stream ends.
        group_columns: The table columns that groups are made from, and the kind of each.
        table_groups: The conditions that make up each of those groups.
        medians: The brightness and contrast that divide the feature groups, if there are any.
    """

    shape: Shape
    value_range: Range | None = None
    phases: list[str] = field(default_factory=list)
    last_phase: int = 0
    group_columns: dict[str, str] = field(default_factory=dict)
    table_groups: list[Group] = field(default_factory=list)
    medians: list[float] | None = None

    @property
    def group_names(self) -> list[str]:
        """Everyone, then the phases, the table's groups and the feature groups."""
        from_table = [" & ".join(map(str, group)) for group in self.table_groups]
        return ["everyone", *self.phases, *from_table, *(FEATURE_GROUPS if self.medians else ())]

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "ImageLayout":
        """The inverse of `dataclasses.asdict`, also after a trip through JSON."""
        restored = dict(saved)
        restored["shape"] = tuple(saved["shape"])
        restored["value_range"] = saved["value_range"] and tuple(saved["value_range"])
        restored["table_groups"] = [
            tuple(Condition(**one) for one in group) for group in saved["table_groups"]
        ]
        return cls(**restored)
