"""The audit's settings. Only the standard library is imported, so that `--help` is instant."""

from dataclasses import dataclass, field

from torch_omni.streams.options import TableFormat


@dataclass(kw_only=True)
class AuditConfig:
    """Search a table for the groups in which an existing model's score is miscalibrated.

    Args:
        data: The table, or - for standard input.
        target: The column of labels.
        score: The column of the model's probabilities.
        positive: The label that counts as 1, where its spelling does not say.
        weight: A column of sample weights.
        groups: The columns to search, with their intersections. By default all of them.
        drop: Columns to ignore.
        out: The folder for the results.
        seed: Decides the folds of the fitted models, and the rows sampled from a large table.
        fail_above: Exit with a non-zero status if an error that chance does not explain is larger
            than this many σ. With 0, any such error fails.
        neural: Also train a cross-fitted network to find errors that no group shows.
        table: How the table is written.
    """

    data: str
    target: str
    score: str
    positive: str | None = None
    weight: str | None = None
    groups: list[str] = field(default_factory=list)
    drop: list[str] = field(default_factory=list)
    out: str | None = None
    seed: int = 0
    fail_above: float | None = None
    neural: bool = False
    table: TableFormat = field(default_factory=TableFormat)
