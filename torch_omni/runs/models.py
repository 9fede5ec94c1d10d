"""Build the task that a config describes, for a given stream."""

from functools import partial
from typing import Any

from torch import nn, optim

from torch_omni.conformal import IntervalPredictor, SetPredictor
from torch_omni.conformal.lean import Lean
from torch_omni.conformal.regressor import OnlineRegressor
from torch_omni.core.forecaster import Forecaster
from torch_omni.errors import InputError
from torch_omni.minimax import FiniteClassForecaster, VForecaster
from torch_omni.oracles.anatomy import private_copy
from torch_omni.oracles.gradient import OptimizerFactory
from torch_omni.oracles.interface import Oracle
from torch_omni.runs.config import ConformalConfig, OptimizerConfig, RunConfig, StreamConfig
from torch_omni.runs.importing import build_network
from torch_omni.runs.task import Task
from torch_omni.runs.task_conformal import IntervalTask, SetTask
from torch_omni.runs.task_forecast import ForecastTask
from torch_omni.streams.examples import Stream
from torch_omni.swap import PlainForecaster, SwapForecaster


def build_task(config: StreamConfig, stream: Stream) -> Task:
    if isinstance(config, RunConfig):
        return _forecast_task(config, stream)
    assert isinstance(config, ConformalConfig)
    return (_set_task if "classes" in stream.layout() else _interval_task)(config, stream)


def _forecast_task(config: RunConfig, stream: Stream) -> Task:
    module = _network(config, stream.shape)
    options = _swap_options(config, stream)
    forecaster: Forecaster
    if config.forecaster == "swap":
        forecaster = SwapForecaster(module, config.levels, **options)
    elif config.forecaster == "plain":
        forecaster = _plain(config, module, config.levels)
    else:
        forecaster = _finite_class(config, stream)
    plain = None
    if isinstance(module, Oracle):
        plain = _plain(config, build_network("linear", {}, stream.shape, config.seed))
    elif config.forecaster in ("finite", "v") or not (config.guide or config.forecaster == "plain"):
        plain = _plain(config, module)
    baselines = {"plain": config.forecaster != "plain", "score": config.score is not None}
    return ForecastTask(forecaster, plain, tuple(name for name, kept in baselines.items() if kept))


def _finite_class(config: RunConfig, stream: Stream) -> Forecaster:
    if config.forecaster not in ("finite", "v"):
        raise InputError(f"Unknown forecaster {config.forecaster!r}. Use swap, finite, v or plain.")
    if config.horizon is None:
        raise InputError(f"The {config.forecaster} forecaster needs --horizon to set its rate.")
    kind = FiniteClassForecaster if config.forecaster == "finite" else VForecaster
    return kind(stream.audit_count, config.horizon, config.levels, seed=config.seed)


def _plain(config: StreamConfig, module: nn.Module, levels: int | None = None) -> PlainForecaster:
    optimizer = _optimizer(config.guide_optimizer) or _optimizer(config.optimizer)
    options = _given(link=config.link, grid=config.grid if levels else None, optimizer=optimizer)
    return PlainForecaster(module, levels, seed=config.seed, distributed=True, **options)


def _interval_task(config: ConformalConfig, stream: Stream) -> Task:
    if config.classifier is not None:
        raise InputError("--classifier gives label sets for images. A table gets intervals.")
    module = _network(config, stream.shape)
    quantiles, leans = len(config.prediction) == 2, config.lean and len(config.prediction) == 1
    predictor = IntervalPredictor(
        module,
        config.coverage,
        config.levels,
        score="quantile" if quantiles else "normalised" if config.spread or leans else "absolute",
        **_swap_options(config, stream),
    )
    if isinstance(module, Oracle):
        module = build_network("linear", {}, stream.shape, config.seed)
    options = {"seed": config.seed, "distributed": True}
    if not config.prediction:
        return IntervalTask(predictor, regressor=OnlineRegressor(module, **options))
    return IntervalTask(predictor, lean=Lean(module, **options) if leans else None)


def _set_task(config: ConformalConfig, stream: Stream) -> Task:
    if config.classifier is None:
        raise InputError("Label sets for images need a trained --classifier.")
    classes = stream.layout()["classes"]
    predictor = SetPredictor(
        _network(config, (len(classes),)),
        config.coverage,
        config.levels,
        score=config.set_score,
        **_swap_options(config, stream),
    )
    classifier = private_copy(build_network(config.classifier, {}, stream.shape, config.seed))
    return SetTask(predictor, classifier, classes)


def _network(config: StreamConfig, shape: tuple[int, ...]) -> nn.Module:
    arguments = dict(config.network_args)
    if config.network == "pgd":
        quantile = config.coverage if isinstance(config, ConformalConfig) else None
        arguments = _given(quantile=quantile, horizon=config.horizon) | arguments
    return build_network(config.network, arguments, shape, config.seed)


def _swap_options(config: StreamConfig, stream: Stream) -> dict[str, Any]:
    return _given(
        grid=config.grid,
        reduction=config.reduction,
        guide=config.guide,
        tracker=config.tracker,
        guard=config.guard,
        groups=stream.group_count,
        link=config.link,
        optimizer=_optimizer(config.optimizer),
        guide_optimizer=_optimizer(config.guide_optimizer),
        shared_trunk=config.shared_trunk,
        horizon=config.horizon,
        distributed=True,
        seed=config.seed,
    )


def _given(**options: Any) -> dict[str, Any]:
    """Leave out what is unset, so that each default is written in one place."""
    return {name: value for name, value in options.items() if value is not None}


def _optimizer(config: OptimizerConfig) -> OptimizerFactory | None:
    if config == OptimizerConfig():
        return None
    kinds = {
        name.lower(): kind
        for name, kind in vars(optim).items()
        if isinstance(kind, type) and issubclass(kind, optim.Optimizer)
    }
    kind: Any = kinds.get((config.name or "adagrad").lower())
    if kind is None:
        raise InputError(f"torch.optim has no optimiser {config.name!r}. Try Adagrad, Adam or SGD.")
    # With torch's first accumulator of 0, AdaGrad's first step has full size for any gradient.
    start = {"initial_accumulator_value": 1.0} if config.name is None else {}
    return partial(kind, **(start | _given(lr=config.lr) | config.args))
