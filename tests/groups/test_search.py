import itertools
import math

import numpy as np
import pytest
from scipy import optimize, stats

from torch_omni.audit.features import Features
from torch_omni.audit.neural import neural_audit
from torch_omni.errors import InputError
from torch_omni.groups import EventResiduals, MeanResiduals, find_miscalibrated, membership
from torch_omni.groups.candidates import (
    MISSING,
    Attribute,
    attribute_of,
    conditions_of,
    group_of,
    members,
)
from torch_omni.groups.evidence import directed_exponent, log_odds
from torch_omni.groups.search import Search

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def people(rows, rng):
    job = rng.choice(4, rows, p=[0.6, 0.25, 0.13, 0.02]).astype(float)
    return [
        Attribute("job", job, ["clerk", "student", "nurse", "pilot"]),
        Attribute("age", rng.integers(18, 80, rows).astype(float)),
    ]


def name_of(attributes, group):
    return str(group_of(attributes, group))


def worst_groups(attributes, score, label, weight):
    attributes = [*attributes, Attribute("score", score)]
    search = Search(attributes, conditions_of(attributes), EventResiduals(score, label, weight), 0)
    return [(name_of(attributes, finding.group), finding) for finding in search.worst_groups()]


@pytest.mark.parametrize("seed", range(10))
def test_the_exponent_is_the_best_chernoff_bound_on_the_enumerated_tail(seed):
    rng = np.random.default_rng(seed)
    score, coefficient = rng.random(9) ** (1 + seed), rng.normal(size=9) ** 3
    outcomes = np.array(list(itertools.product([0.0, 1.0], repeat=9)))
    chance, sums = np.where(outcomes, score, 1 - score).prod(1), outcomes @ coefficient
    for seen in rng.choice(len(outcomes), 10):
        exponent = directed_exponent(coefficient, outcomes[seen], log_odds(score))
        assert chance[sums >= sums[seen]].sum() <= math.exp(-exponent) * (1 + 1e-9)
        best = optimize.minimize_scalar(
            lambda t, seen=seen: np.logaddexp.reduce(np.log(chance) + t * (sums - sums[seen])),
            bounds=(0, 100),
        )
        assert exponent >= -best.fun - 0.01


def test_the_exponent_of_a_rare_count_is_close_to_the_binomial_tail():
    label = (np.arange(10_000) < 5).astype(float)
    exponent = directed_exponent(np.ones(10_000), label, log_odds(np.full(10_000, 1e-5)))
    assert 1 <= math.exp(-exponent) / stats.binom.sf(4, 10_000, 1e-5) <= 6


@pytest.mark.parametrize(
    ("rows", "ceiling", "spread"), [(1000, 1, 0), (1000, 0.003, 0), (60, 1, 0), (1000, 0.1, 1.5)]
)
def test_calibrated_scores_raise_a_false_alarm_in_at_most_five_percent_of_trials(
    rows, ceiling, spread
):
    alarms = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        score, weight = ceiling * rng.random(rows), rng.lognormal(0, spread, rows)
        found = worst_groups(people(rows, rng), score, rng.random(rows) < score, weight)
        alarms += any(not finding.explained_by_chance for _, finding in found)
    assert alarms <= 1


def test_an_intersection_is_found_even_when_neither_of_its_parts_is_off():
    rng = np.random.default_rng(0)
    first, second = rng.integers(2, size=(2, 4000))
    attributes = [Attribute("a", first * 1.0, "xy"), Attribute("b", second * 1.0, "xy")]
    label = rng.random(4000) < np.where(first == second, 0.65, 0.35)
    found = worst_groups(attributes + people(4000, rng), np.full(4000, 0.5), label, np.ones(4000))
    assert {name for name, _ in found[:4]} == {f"a = {a} and b = {b}" for a in "xy" for b in "xy"}
    assert not found[3][1].explained_by_chance


def test_overconfidence_is_found_even_when_every_mean_is_right():
    rng = np.random.default_rng(0)
    score = rng.random(4000)
    label = rng.random(4000) < 0.25 + score / 2
    name, finding = worst_groups(people(4000, rng), score, label, np.ones(4000))[0]
    assert name.startswith("score ")
    assert not finding.explained_by_chance


def test_one_event_at_a_score_rounded_to_zero_is_not_an_alarm_but_many_are():
    attributes, score = people(1000, np.random.default_rng(0)), np.zeros(1000)
    for events, explained in ((1, True), (30, False)):
        found = worst_groups(attributes, score, np.arange(1000) < events, np.ones(1000))
        assert found[0][1].explained_by_chance == explained


def test_a_name_states_its_group_exactly():
    rng = np.random.default_rng(0)
    values = np.where(rng.random(2000) < 0.1, MISSING, 1e6 + rng.lognormal(size=2000))
    attributes = [Attribute("x", values)]
    missing, *ranges = conditions_of(attributes)
    assert name_of(attributes, (missing,)) == "x is missing"
    assert len(ranges) > 20
    for condition in ranges:
        rule = compile(
            name_of(attributes, (condition,)).replace("≤", "<=").replace("≥", ">="), "", "eval"
        )
        expected = [x > MISSING and eval(rule, {"x": x}) for x in values.tolist()]
        assert members(attributes, (condition,), slice(None)).tolist() == expected


def test_the_neural_auditor_finds_a_pattern_that_no_group_shows_and_nothing_without_one():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8, 6000))
    attributes = [Attribute(f"x{index}", values) for index, values in enumerate(x)]
    score, weight = np.full(6000, 0.5), np.ones(6000)
    truth = np.where(np.abs(x.sum(0)) < 1.9, 0.35, 0.65)
    label = (rng.random(6000) < truth).astype(float)
    assert worst_groups(attributes, score, label, weight)[0][1].explained_by_chance
    features = Features(attributes, [])
    found = neural_audit(features, score, label, weight, seed=0)
    assert not found["explained_by_chance"]
    assert found["brier_gain"] > 0
    assert neural_audit(features, truth, label, weight, seed=0)["explained_by_chance"]


def test_every_condition_that_is_tried_reads_back_as_the_same_rows():
    rng = np.random.default_rng(0)
    columns = {
        "a and b": rng.choice(np.array(["x = 1", "", " y", "01", "1", None], object), 600),
        "hour of day": np.where(rng.random(600) < 0.1, np.nan, rng.normal(size=600) * 1e-7),
        "when": 1.7e9 + rng.random(600) * 1e4,
        "3": rng.integers(-3, 3, 600),
    }
    attributes = [attribute_of(name, cells, name == "when") for name, cells in columns.items()]
    conditions = conditions_of(attributes)
    pairs = [tuple(conditions[at] for at in rng.choice(len(conditions), 2)) for _ in range(300)]
    for group in [(one,) for one in conditions] + pairs:
        if (expected := members(attributes, group, slice(None))).any():
            assert (membership([name_of(attributes, group)], columns)[:, 0] == expected).all()


def crowd(rows, rng):
    columns = {name: rng.choice(list("abc"), rows) for name in ("job", "region", "plan")}
    return columns | {"age": rng.integers(18, 80, rows)}


@pytest.mark.parametrize("kind", ["probability", "coverage", "mean"])
def test_a_planted_three_way_intersection_is_found_and_nothing_without_it(kind):
    rng = np.random.default_rng(0)
    columns, planted = crowd(8000, rng), "job = a and region = b and plan = c"
    inside = membership([planted], columns)[:, 0]
    forecast = np.full(8000, 0.9) if kind == "coverage" else rng.uniform(0.4, 0.9, 8000)
    for shift in (0, 0.35):
        truth = forecast - shift * inside
        if kind == "mean":
            residuals = MeanResiduals(1e-30 * forecast, 1e-30 * rng.normal(truth, 0.4))
        else:
            residuals = EventResiduals(forecast, rng.random(8000) < truth)
        found = find_miscalibrated(columns, residuals)
        assert [str(one.group) for one in found[:1]] == ([planted] if shift else [])
    assert find_miscalibrated(columns, residuals, significance=found[0].p_value * 2)
    assert not find_miscalibrated(columns, residuals, significance=found[0].p_value / 2)


NOISES = {
    "student": lambda rng, rows: 1 + rng.standard_t(1.5, rows),
    "lognormal": lambda rng, rows: rng.lognormal(-2, 2, rows),
    "pareto": lambda rng, rows: rng.pareto(1.5, rows) / 2,
    "claims": lambda rng, rows: (rng.random(rows) < 0.02) * rng.exponential(50, rows),
}


@pytest.mark.parametrize("noise", NOISES)
def test_true_means_raise_few_false_alarms_under_heavy_and_skewed_tails(noise):
    alarms = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        columns, mean = crowd(1500, rng), rng.lognormal(3, 1, 1500)
        residuals = MeanResiduals(mean, mean * NOISES[noise](rng, 1500))
        alarms += bool(find_miscalibrated(columns | {"mean": mean}, residuals))
    assert alarms <= 1


def test_a_search_of_nothing_finds_nothing_and_bad_input_is_named():
    assert find_miscalibrated({"a": []}, MeanResiduals([], [])) == []
    (found,) = find_miscalibrated({}, EventResiduals(np.full(99, 0.1), np.ones(99)))
    assert str(found.group) == "everyone"
    with pytest.raises(InputError, match="'a' has 1 rows"):
        find_miscalibrated({"a": [1]}, MeanResiduals([1, 2], [1, 2]))
    for forecast, label in (([2], [1]), ([np.nan], [1]), ([0.5], [1, 0])):
        with pytest.raises(InputError):
            EventResiduals(forecast, label)
