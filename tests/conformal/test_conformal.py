import io

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import snapshot
from torch_omni import IntervalPredictor, ProjectedGradient, SetPredictor, ThresholdPredictor
from torch_omni.conformal.scale import ScoreScale
from torch_omni.errors import InputError
from torch_omni.networks import Linear

ROWS = 8000
RANDOM = np.random.default_rng(0)
NOISY = RANDOM.random(ROWS) < 0.1
X = torch.tensor(np.column_stack([NOISY, ~NOISY]), dtype=torch.float32)
NOISE = RANDOM.normal(size=ROWS)


def stream(predictor, y, *arguments, batch=32, **by_row):
    """Every forecast's fields, joined."""
    issued = []
    for start in range(0, len(y), batch):
        part = slice(start, min(start + batch, len(y)))
        extras = {name: values[part] for name, values in by_row.items()}
        forecast = predictor.predict(X[part], *(a[part] for a in arguments), **extras)
        predictor.update(forecast, y[part])
        issued.append(forecast)
    names = {"threshold", "lower", "upper", "members"} & vars(issued[0]).keys()
    return {name: torch.cat([getattr(f, name) for f in issued]).numpy() for name in names}


def intervals(y, prediction=None, *, module=None, spread=None, **options):
    predictor = IntervalPredictor(module or Linear(2), **options)
    extras = {} if spread is None else {"spread": spread}
    extras |= {"groups": X} if options.get("groups") else {}
    out = stream(predictor, y, np.zeros(len(y)) if prediction is None else prediction, **extras)
    return (out["lower"] <= y) & (y <= out["upper"]), out["upper"] - out["lower"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"link": "identity"},
        {"reduction": "stationary", "horizon": 10**6, "levels": 32},
        {"module": nn.Sequential(nn.Linear(2, 4), nn.LayerNorm(4), nn.Linear(4, 1)), "levels": 16},
    ],
)
def test_a_small_group_with_five_times_the_noise_is_covered(options):
    covered, width = intervals(NOISE * np.where(NOISY, 5, 1), groups=2, **options)
    assert covered[NOISY].mean() == pytest.approx(0.9, abs=0.03)
    assert covered[~NOISY].mean() == pytest.approx(0.9, abs=0.02)
    assert np.median(width[~NOISY]) == pytest.approx(2 * 1.645, rel=0.15)


def test_a_noisy_group_that_is_only_a_feature_is_covered_once_it_is_learned():
    covered, _ = intervals(NOISE * np.where(NOISY, 5, 1))
    assert covered[ROWS // 2 :][NOISY[ROWS // 2 :]].mean() == pytest.approx(0.9, abs=0.03)


def test_a_spread_for_each_side_gives_uneven_intervals():
    spread = np.tile([0.2, 1.8], (ROWS, 1))
    out = stream(
        IntervalPredictor(Linear(2), score="normalised"), NOISE, np.zeros(ROWS), spread=spread
    )
    assert out["upper"] == pytest.approx(-9 * out["lower"])
    assert ((out["lower"] <= NOISE) & (out["upper"] >= NOISE)).mean() == pytest.approx(
        0.9, abs=0.02
    )


@pytest.mark.parametrize("reduction", ["hedge", "stationary"])
def test_the_papers_linear_oracle_covers(reduction):
    oracle = ProjectedGradient(2, quantile=0.9, horizon=ROWS // 8)
    covered, _ = intervals(NOISE, module=oracle, reduction=reduction, levels=16, horizon=ROWS)
    assert covered[ROWS // 2 :].mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("batch", [1, 32])
def test_steadily_rising_scores_defeat_split_conformal_but_are_covered(nonnegative, batch):
    scores = np.linspace(1, 50, 3000 if batch == 1 else ROWS)
    split = [np.quantile(scores[:t], 0.9) for t in range(1, len(scores), 50)]
    assert (scores[1::50] <= split).mean() == 0
    predictor = ThresholdPredictor(Linear(2), nonnegative=nonnegative)
    threshold = stream(predictor, scores, batch=batch)["threshold"]
    assert (scores <= threshold).mean() == pytest.approx(0.9, abs=0.03)
    assert np.median(threshold / scores) < 1.25


def test_the_unit_of_the_target_does_not_matter():
    covered, width = intervals(NOISE[:2000])
    for unit in (2.0**20, 2.0**-20):
        scaled = intervals(NOISE[:2000] * unit)
        assert np.array_equal(scaled[0], covered) and np.array_equal(scaled[1], width * unit)


@pytest.mark.parametrize("factor", [100, 0.01])
def test_a_hundredfold_jump_in_scale_is_soon_absorbed(factor):
    covered, width = intervals(NOISE * np.where(np.arange(ROWS) < 4000, 1, factor))
    assert covered[4000:].mean() == pytest.approx(0.9, abs=0.02)
    assert covered[4200:5200].mean() == pytest.approx(0.9, abs=0.04)
    assert np.median(width[4200:5200]) == pytest.approx(2 * 1.645 * factor, rel=0.25)
    assert np.isinf(width).mean() < 0.02


@pytest.mark.parametrize("y", [NOISE.round(), np.full(ROWS, 3.0), (NOISE > 1) * 1.0])
def test_tied_scores_are_covered_by_randomising(y):
    covered, width = intervals(y)
    assert covered.mean() == pytest.approx(0.9, abs=0.02) and np.isinf(width).mean() < 0.02


def test_a_perfect_model_gets_intervals_of_no_width():
    covered, width = intervals(np.zeros(1000))
    assert covered.all() and np.median(width) < 1e-9


def test_99_percent_coverage_of_heavy_tails():
    covered, width = intervals(np.random.default_rng(1).standard_t(2, ROWS), coverage=0.99)
    assert covered.mean() == pytest.approx(0.99, abs=0.004) and np.isinf(width).mean() < 0.02


def test_normalised_and_quantile_scores_use_what_the_model_knows():
    spread = np.exp(np.random.default_rng(2).normal(size=ROWS))
    y = NOISE * spread
    covered, width = intervals(y, score="normalised", spread=spread)
    assert covered[spread > 2].mean() == pytest.approx(0.9, abs=0.03)
    assert np.median(width / spread) == pytest.approx(2 * 1.645, rel=0.1)
    too_wide = np.tile([-4.0, 4.0], (ROWS, 1))
    covered, width = intervals(NOISE, too_wide, score="quantile")
    assert covered.mean() == pytest.approx(0.9, abs=0.015) and np.median(width) < 3.7


@pytest.mark.parametrize("score", ["lac", "aps"])
def test_label_sets_cover_a_group_on_which_the_classifier_is_overconfident(score):
    random = np.random.default_rng(3)
    logits = torch.tensor(random.normal(size=(ROWS, 6))) * 2
    truth = (logits / torch.tensor(np.where(NOISY, 3.0, 1.0))[:, None]).softmax(1).numpy()
    y = (truth.cumsum(1) < random.random((ROWS, 1))).sum(1)
    predictor = SetPredictor(Linear(2), score=score, groups=2)
    members = stream(predictor, y, logits.softmax(1), groups=X)["members"]
    covered = members[np.arange(ROWS), y]
    assert covered[NOISY].mean() == pytest.approx(0.9, abs=0.035)
    assert covered[~NOISY].mean() == pytest.approx(0.9, abs=0.02)
    assert members[~NOISY].sum(1).mean() < 3 < members[NOISY].sum(1).mean()


def test_the_first_forecasts_are_unbounded_and_none_looks_ahead():
    changed = np.concatenate([NOISE[:500], NOISE[500:1000] * 50])
    widths = [intervals(y)[1] for y in (NOISE[:1000], changed)]
    assert np.isinf(widths[0][:32]).all() and np.isfinite(widths[0][32:]).all()
    assert np.array_equal(widths[0][:512], widths[1][:512]) and not np.array_equal(*widths)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_map_to_the_unit_interval_is_monotone_and_invertible(nonnegative):
    scale = ScoreScale(0.9, nonnegative)
    scores = np.sort(np.exp(3 * NOISE[:500]) if nonnegative else 1e6 + 50 * NOISE[:500])
    scale.observe(np.random.default_rng(0).permutation(scores))
    frames = np.tile(scale.frame, (500, 1))
    units = scale.to_unit(scores, frames)
    assert (np.diff(units) > 0).all() and units[0] > 0 and units[-1] < 1
    assert scale.from_unit(units, frames) == pytest.approx(scores)
    assert scale.from_unit(np.ones(1), frames[:1]) == np.inf


def test_a_held_interval_and_saved_state_continue_exactly():
    original, restored = IntervalPredictor(Linear(2)), IntervalPredictor(Linear(2))
    stream(original, NOISE[:300], np.zeros(300))
    held = original.predict(X[:10], np.ones(10))
    file = io.BytesIO()
    torch.save([original.state_dict(), held], file)
    file.seek(0)
    state, loaded = torch.load(file, weights_only=True)
    restored.load_state_dict(state)
    original.update(held[3:], NOISE[:7])
    restored.update(loaded[3:], NOISE[:7])
    assert snapshot(original) == snapshot(restored)


def test_bad_input_is_named_and_changes_nothing():
    predictor, sets = IntervalPredictor(Linear(2)), SetPredictor(Linear(2))
    interval = predictor.predict(X[:2], [0, 0])
    chosen = sets.predict(X[:1], [[0.5, 0.5]])
    before = snapshot(predictor), snapshot(sets)
    for call, cause in [
        (lambda: predictor.update(interval, [1, np.nan]), "not finite"),
        (lambda: predictor.update(interval, [[1], [2]]), "shape"),
        (lambda: predictor.predict(X[:2], [0, np.inf]), "prediction"),
        (lambda: predictor.predict(X[:2], [0, 0], spread=[1, 1]), "normalised"),
        (lambda: sets.predict(X[:1], [[0.9, 0.9]]), "sum to 1"),
        (lambda: sets.update(chosen, [2]), "outside"),
        (lambda: sets.update(chosen, [0.5]), "class indices"),
        (lambda: IntervalPredictor(ProjectedGradient(2)), "learns the mean"),
        (lambda: IntervalPredictor(Linear(2), coverage=90), "between 0 and 1"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    assert (snapshot(predictor), snapshot(sets)) == before
