"""Open the stream that a config names."""

from typing import Any

from torch_omni.errors import InputError
from torch_omni.runs.config import ConformalConfig, RunConfig, StreamConfig
from torch_omni.runs.importing import load
from torch_omni.runs.settings import names
from torch_omni.streams.adversaries import Adversary, AdversaryStream, make_adversary
from torch_omni.streams.examples import Stream
from torch_omni.streams.image_stream import ImageStream
from torch_omni.streams.images import is_image_source, open_images
from torch_omni.streams.table_stream import TableStream, is_live, plan_table
from torch_omni.streams.tables import Column, TableReader


def open_stream(config: StreamConfig, layout: dict[str, Any] | None = None) -> Stream:
    """Open the data. A resumed run passes its saved `layout`."""
    if isinstance(config, RunConfig) and config.adversary is not None:
        return _open_adversary(config)
    if config.data is None:
        raise InputError("Name the data: a table, a source of images, or - for standard input.")
    if is_image_source(config.data, config.images):
        return _open_images(config)
    table = TableReader(config.data, config.table)
    try:
        return TableStream(table, layout or _plan(table, config), live=is_live(config.data))
    except BaseException:
        table.close()
        raise


def _plan(table: TableReader, config: StreamConfig) -> dict[str, Any]:
    if config.target is None:
        raise InputError("Name the column of labels with --target.")
    if isinstance(config, RunConfig):
        target = Column(config.target, "label", config.positive)
    else:
        target = Column(config.target, "number")
    return plan_table(table, target, _roles(config), config.drop, config.groups)


def _roles(config: StreamConfig) -> dict[str, str]:
    roles = {"weight": config.weight}
    if isinstance(config, RunConfig):
        roles["score"] = config.score
    if isinstance(config, ConformalConfig):
        if len(config.prediction) > 2 or (config.spread and len(config.prediction) == 2):
            raise InputError("--prediction is one column, or two (low,high) without --spread.")
        roles |= dict(zip(("prediction", "high prediction"), config.prediction, strict=False))
        roles["spread"] = config.spread
    return {role: name for role, name in roles.items() if name is not None}


def _open_images(config: StreamConfig) -> ImageStream:
    if unusable := [role for role in _roles(config) if role != "weight"]:
        raise InputError(f"--{unusable[0]} names a table's column, so it does not apply to images.")
    source = open_images(
        config.data,
        config.images,
        positive=names(config.positive) if isinstance(config, RunConfig) else (),
        target=config.target,
        groups=config.groups,
        weight=config.weight,
        table=config.table,
        seed=config.seed,
        multiclass=isinstance(config, ConformalConfig),
    )
    return ImageStream(source)


def _open_adversary(config: RunConfig) -> Stream:
    if config.data is not None:
        raise InputError("An adversary makes its own examples, so leave DATA out.")
    if config.horizon is None:
        raise InputError("Say how many rounds the adversary plays, with --horizon.")
    adversary = config.adversary
    if isinstance(adversary, str) and adversary.isidentifier():
        adversary = make_adversary(adversary, config.adversary_args, config.seed)
    elif not isinstance(adversary, Adversary):
        kind = load(adversary, "adversary") if isinstance(adversary, str) else adversary
        try:
            adversary = kind(**config.adversary_args)
        except TypeError as error:
            raise InputError(f"Cannot build the adversary: {error}") from error
    return AdversaryStream(adversary, config.horizon)
