"""The swap forecaster: a grid, a copy of the oracle per level, choose one, update it."""

from typing import Any, Literal, Self

import numpy as np
import torch
from torch import nn

from torch_omni.core.draws import private_rng
from torch_omni.core.forecast import Forecast
from torch_omni.core.forecaster import Answer, Forecaster, Question
from torch_omni.core.grid import GridSpec
from torch_omni.core.inputs import map_tensors, to_numpy
from torch_omni.core.ranks import Arrays, Ranks
from torch_omni.errors import InputError
from torch_omni.oracles.anatomy import has_lazy_layers, private_copy
from torch_omni.oracles.closure import AffineClosure
from torch_omni.oracles.gradient import OptimizerFactory
from torch_omni.oracles.interface import Oracle
from torch_omni.oracles.objectives import Mean, make_objective
from torch_omni.swap import stationary
from torch_omni.swap.assembly import Assembly
from torch_omni.swap.bank import Bank, Batch, OracleBank
from torch_omni.swap.guard import GroupGuard
from torch_omni.swap.guide import Guide
from torch_omni.swap.hedge import Probe, hedge
from torch_omni.swap.tracker import DriftTracker
from torch_omni.swap.tuning import levels_for

# Every group of a row moves its forecast. With more groups than this, each moves it less.
_FULL_SIZE_GROUPS = 400


class SwapForecaster(Forecaster):
    """Online multicalibrated forecasts from any module.

    Copy i of the module predicts link(gain·z(x) + scale·f(x) + shift + ⟨w, groups⟩), where z is
    the guide. Each round one copy is chosen, its level is forecast, and it alone learns. The
    contextual swap regret is then at most the copies' summed regret plus a rounding term
    (Garg, Jung, Reingold and Roth, section 3).

    Args:
        module: Gives one logit per row. It is copied, never changed. An `Oracle` brings its own
            way of learning, and has no guide, link or optimiser.
        levels: The number of grid points, and so of copies. 32 unless `grid` is a list or
            `horizon` is given.
        grid: "sin2", "uniform" or the levels themselves.
        reduction: "hedge", or "stationary" for Algorithm 1.
        guide: Whether one more instance learns from every row and leads the copies.
        tracker: Whether the guide is shifted by recent residuals, to follow drift. Means only.
        guard: Whether the guide is shifted against groups that are off by more than chance.
        groups: How many group memberships `predict` will be given for each row.
        link: "sigmoid", trained with the log loss, or "identity", with the squared loss.
        quantile: Forecast this quantile of y with the pinball loss, in place of its mean.
        optimizer: Builds an optimiser from parameters. It sees the loss summed over rows.
            The default is AdaGrad.
        guide_optimizer: The same for the guide, if it should differ.
        shared_trunk: "trained" or "frozen" holds the module once, and copies its last layer.
        horizon: T, the expected number of rounds. It sets `levels` as the theorems do.
            "stationary" mixes in 1/T of the uniform distribution (1/√T for a quantile), and
            without a horizon takes T to be the number of rounds so far.
        distributed: Share each batch among the processes of `torch.distributed`.
        seed: Keys every random draw.

    Example:
        >>> forecaster = SwapForecaster(nn.Linear(3, 1), levels=32, seed=0)
        >>> forecast = forecaster.predict(torch.ones(4, 3))
        >>> forecaster.update(forecast, torch.tensor([0.0, 1.0, 1.0, 1.0]))
        >>> forecast.value.shape
        torch.Size([4])
    """

    copies: Bank
    guide: Guide | None

    def __init__(
        self,
        module: nn.Module,
        levels: int | None = None,
        *,
        grid: GridSpec = "sin2",
        reduction: Literal["hedge", "stationary"] = "hedge",
        guide: bool = True,
        tracker: bool = True,
        guard: bool = True,
        groups: int = 0,
        link: Literal["sigmoid", "identity"] = "sigmoid",
        quantile: float | None = None,
        optimizer: OptimizerFactory | None = None,
        guide_optimizer: OptimizerFactory | None = None,
        shared_trunk: Literal["trained", "frozen"] | None = None,
        horizon: int | None = None,
        distributed: bool = False,
        seed: int = 0,
    ) -> None:
        if reduction not in ("hedge", "stationary"):
            raise InputError(f"Unknown reduction {reduction!r}. Use 'hedge' or 'stationary'.")
        if horizon is not None:
            chosen = levels_for(horizon, reduction, quantile is not None)
            levels = chosen if levels is None and isinstance(grid, str) else levels
        super().__init__(grid, levels, seed, groups)
        module = private_copy(module)
        is_oracle = isinstance(module, Oracle)
        if is_oracle and (learns := getattr(module, "quantile", quantile)) != quantile:
            wanted, given = (
                "the mean" if q is None else f"quantile {q}" for q in (quantile, learns)
            )
            raise InputError(f"{type(module).__name__} learns {given}, but {wanted} is wanted.")
        guide = guide and not is_oracle
        self.reduction, self.horizon, self.quantile = reduction, horizon, quantile
        self._objective = objective = make_objective("identity" if is_oracle else link, quantile)
        self._ranks = Ranks(distributed)
        self._group_size = min(1.0, (_FULL_SIZE_GROUPS / max(groups, 1)) ** 0.5)
        self.tracker = None
        if guide and tracker and isinstance(objective, Mean):
            self.tracker = DriftTracker(1 + groups, objective)
        self.guard = None
        if guide and guard:
            self.guard = GroupGuard(1 + groups, self.points, objective, self._group_size)
        self.guide = None
        self._waiting: Assembly | None = None
        tensors = (*module.parameters(), *module.buffers())
        if (like := next((t for t in tensors if t.is_floating_point()), None)) is not None:
            self.to(like.device, like.dtype)
        if is_oracle:
            self.copies = OracleBank([private_copy(module) for _ in self.points], "copy {}")
            return
        self._waiting = Assembly(
            module, objective, len(self.points), groups, guide, shared_trunk,
            optimizer, guide_optimizer, self._ranks,
        )  # fmt: skip
        if not has_lazy_layers(module):
            self._assemble()

    @classmethod
    def from_paper(
        cls, module: nn.Module, horizon: int, levels: int | None = None, **options: Any
    ) -> Self:
        """Algorithm 1 as printed: a uniform grid with m = T^(1/4), squared loss and no guide."""
        paper = {"grid": "uniform", "reduction": "stationary", "guide": False, "link": "identity"}
        options = {**paper, **options}
        return cls(module, levels, horizon=horizon, **options)

    def _prepare(self, question: Question) -> tuple[Batch, np.ndarray]:
        """Return the batch as learners see it, and the user's score as a raw output."""
        if self._waiting is not None:
            self._discover_shapes(self._waiting.module, question)
        batch = Batch(question.x, self._groups_of(question.members), question.rounds, self.seed)
        score = question.score
        return batch, np.zeros(len(batch.rounds)) if score is None else self._objective.raw(score)

    def _answer(self, question: Question) -> Answer:
        size, rounds = len(question.rounds), question.rounds
        batch, offset = self._prepare(question)
        notes = {"members": question.members, "offset": offset}
        context = {"x": question.x}
        lead, plain = offset, None
        if self.guide is not None:
            lead, features = self.guide.advise(batch, offset)
            plain = self._objective.output(lead)
            if features is not None:
                batch.x = context["features"] = features
        members = question.members
        if self.tracker is not None:
            notes["signals"] = self.tracker.signals(members)
            notes["tracked"] = lead = lead + notes["signals"] @ self.tracker.gains
        shifts = None if self.guard is None else self.guard.shifts(members)

        def lead_of(copy: np.ndarray, rows: np.ndarray) -> np.ndarray:
            if self.guard is None or shifts is None:
                return lead[rows]
            return lead[rows] + shifts[rows, self.guard.band(copy)]

        def probe(copy: np.ndarray, rows: np.ndarray) -> np.ndarray:
            raw = self.copies.evaluate(batch, copy, rows, lead_of(copy, rows))
            return self._objective.output(raw)

        if self.reduction == "hedge":
            guess = self._objective.output(lead)
            support, probabilities = self._ranks.by_rows(
                size, lambda rows: hedge(probe, self.points, rows, guess[rows])
            )
            answer = Answer(support, probabilities)
            answer.copy = answer.level = self._draw(answer, rounds)
        else:
            answer = self._algorithm_one(probe, rounds)
        assert answer.copy is not None
        shown = 0.0 if self.guard is None else self.guard.shown
        notes["lead"] = lead + shown * (lead_of(answer.copy, np.arange(size)) - lead)
        answer.guide = plain
        answer.context = context | {name: torch.from_numpy(note) for name, note in notes.items()}
        return answer

    def _algorithm_one(self, probe: Probe, rounds: np.ndarray) -> Answer:
        levels = np.arange(len(self.points))
        horizon = rounds + 1.0 if self.horizon is None else np.full(len(rounds), self.horizon * 1.0)
        mixing = 1 / (horizon if self.quantile is None else np.sqrt(horizon))

        def solve(rows: np.ndarray) -> Arrays:
            outputs = probe(np.tile(levels, len(rows)), rows.repeat(len(levels)))
            targets = stationary.nearest_level(self.points, outputs.reshape(len(rows), -1))
            return targets, stationary.stationary_distribution(targets, mixing[rows])

        targets, mixture = self._ranks.by_rows(len(rounds), solve)
        copy, level = stationary.draw_copy_then_level(mixture, targets, mixing, self.seed, rounds)
        return Answer(np.tile(levels, (len(rounds), 1)), mixture, level, copy)

    def _learn(self, forecast: Forecast, y: np.ndarray, weight: np.ndarray) -> None:
        context = forecast.context
        members, rounds = to_numpy(context["members"]), to_numpy(forecast.round)
        batch = Batch(self._moved(context["x"]), self._groups_of(members), rounds, self.seed)
        if self.guide is not None:
            self.guide.teach(batch, to_numpy(context["offset"]), y, weight)
        if "features" in context:
            batch.x = self._moved(context["features"])
        # A copy learns from the lead that it was shown, however far the guide has moved since.
        self.copies.learn(batch, to_numpy(forecast.copy), to_numpy(context["lead"]), y, weight)
        if self.tracker is not None:
            signals, tracked = to_numpy(context["signals"]), to_numpy(context["tracked"])
            self.tracker.update(members, signals, tracked, y, weight)
        if self.guard is not None:
            self.guard.update(members, to_numpy(forecast.level), y, weight)

    def _groups_of(self, members: np.ndarray) -> np.ndarray:
        """The memberships as the copies see them."""
        return members[:, 1:] if self._group_size == 1 else self._group_size * members[:, 1:]

    def _moved(self, x: Any) -> Any:
        """Held inputs, after any `.to(...)` since they were forecast."""
        grid = self.grid
        return map_tensors(lambda t: t.to(grid if t.is_floating_point() else grid.device), x)

    @torch.inference_mode(False)
    def _discover_shapes(self, module: nn.Module, question: Question) -> None:
        closure = AffineClosure(module.to(self.grid), 0, 1.0, self.grid)
        with torch.no_grad(), private_rng(self.seed, device=self.grid.device):
            closure.evaluate(map_tensors(torch.clone, question.x), len(question.rounds))
        if has_lazy_layers(module):
            raise InputError("A lazy layer of the module was not reached by its forward pass.")
        self._assemble()

    def _assemble(self) -> None:
        assert self._waiting is not None
        assembly, self._waiting = self._waiting, None
        self._build(assembly)

    def _build(self, assembly: Assembly) -> None:
        self.copies = assembly.build_copies(self.grid)
        self.guide = assembly.build_guide(self.grid) if assembly.guide else None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self._waiting is not None:
            # A lazy module takes its shapes from the saved tensors.
            start = prefix + ("guide" if self._waiting.guide else "copies") + ".0.module."
            saved = {k.removeprefix(start): v for k, v in state.items() if k.startswith(start)}
            if saved:
                self._waiting.module.load_state_dict(saved)
                self._assemble()
        super()._load_from_state_dict(state, prefix, *rest)
