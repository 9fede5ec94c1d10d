import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_omni.errors import InputError
from torch_omni.groups import Comparison, Group, membership, parse_group

FRAME = pd.DataFrame(
    {
        "age": [18, 25, 30, None, 41.5],
        "job": ["student", "O'Brien & sons", None, ">50K", "OR"],
        "d": pd.to_datetime(
            ["2024-01-01 13:00", "2024-02-06 00:00", None] + ["1969-12-29 01:00"] * 2
        ),
        "zip code": ["7", "12", "x", None, "100"],
        "paid": [True, False, True, True, False],
    }
)
CASES = {
    "everyone": "01234",
    "job = student and age < 25": "0",
    "age ≤ 30": "012",
    "20 < age ≤ 30": "12",
    "20 < age ≤ 30 (from round 1,024)": "12",
    "30>=age>18": "12",
    "25 < age": "24",
    "age=25.0": "1",
    "age != 25": "024",
    "age is missing": "3",
    "job is not missing AND age is known": "014",
    "job = O'Brien & sons": "1",
    "job = >50K": "3",
    "job = OR and age > 1": "4",
    "job ≠ 'student'": "134",
    'job in (student, OR, "a,b")': "04",
    "job not in (student)": "134",
    "age < 20 or job = OR and paid = false": "04",
    "weekday of d = Mon": "034",
    "weekday of d != monday": "1",
    "month of d in (Feb, 12)": "134",
    "hour of d >= 1": "034",
    "d >= 2024-01-01 13:00": "01",
    "d < 2024-02": "034",
    "zip code < 20": "01",
    "`zip code` = x": "2",
}


@pytest.mark.parametrize(("text", "rows"), CASES.items())
def test_a_condition_picks_its_rows_from_a_frame_and_from_a_block(text, rows):
    block = {
        "age": FRAME.age.to_numpy(),
        "d": (FRAME.d - pd.Timestamp(0)).dt.total_seconds().to_numpy(),
    } | {name: pa.array(FRAME[name]).cast(pa.string()) for name in ("job", "zip code", "paid")}
    group = parse_group(text)
    for columns in (FRAME, block):
        inside = membership([text, group, group.text(ascii_signs=True)], columns)
        assert ([str(row) in rows for row in range(5)] == inside.T).all()
    assert parse_group(str(group)) == group


PIECES = [*" \t\n\0\xa0\\\"'`(),=<>!≤≠é1", "and", " or ", " in ", "is", " missing", "OR", "not"]
WORDS = st.text(max_size=4) | st.lists(
    st.sampled_from([*PIECES, "hour of ", "everyone", " (from round 5)", "x"]), max_size=5
).map("".join)
PARTS = st.sampled_from([None, None, "hour"])
NUMBERS = st.floats(allow_nan=False, allow_infinity=False).map(lambda value: (repr(value),))
COMPARISONS = st.one_of(
    st.builds(
        Comparison, WORDS, st.sampled_from("=≠"), st.lists(WORDS, min_size=1, max_size=3).map(tuple)
    ),
    st.builds(Comparison, WORDS | st.just("x"), st.sampled_from("<≤>≥"), NUMBERS, PARTS),
    st.builds(Comparison, WORDS, st.sampled_from(["is missing", "is known"]), st.just(()), PARTS),
)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(COMPARISONS, max_size=3).map(tuple), min_size=1, max_size=2))
def test_any_name_and_value_can_be_written_and_read_back(alternatives):
    group = Group(tuple(alternatives))
    assert str(group).isprintable()
    assert parse_group(str(group)) == parse_group(group.text(ascii_signs=True)) == group


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "a column and a test"),
        ("job,region", "--groups"),
        ("job = a and", "a column and a test"),
        ("job = Trinidad and Tobago", "Quote"),
        ("job = a age = 3", "'and'"),
        ("job = a, age = 3", "'and'"),
        ("age => 3", "must be a number"),
        ("job =", "left out"),
        ('job = "a', "quotes"),
        ('job = "C:\\data"', "backslash"),
        ("age < young", "needs a number"),
        ("1 < age > 3", "range"),
        ("age = old", "must be a number"),
        ("weekday of d = Funday", "must be a weekday"),
        ("height > 1", "'height'"),
        ("__import__('os').getcwd() = 1", "quotes"),
        (3, "as text"),
    ],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        membership([text], FRAME)


def test_no_groups_and_no_rows_keep_their_shapes():
    assert membership([], FRAME).shape == (5, 0)
    assert membership(["a = x"], {"a": pa.array([], pa.string())}).shape == (0, 1)
    assert membership(["everyone"], {}, rows=2).all()
    assert not membership(["a < 1", "a != x"], {"a": np.array([None, None])}).any()
