import json
from pathlib import Path

import pytest

from tests.transcripts import GAMES, transcript

RECORDED = json.loads((Path(__file__).parent / "transcripts.json").read_text())


@pytest.mark.parametrize("name", GAMES)
def test_an_explicit_grid_gives_the_forecasts_of_the_first_release(name):
    assert transcript(name) == RECORDED[name]
