import json
import re
import runpy
from pathlib import Path

import pytest
from PIL import Image

SCRIPTS = Path(__file__).parents[2] / "scripts"


def load(name):
    return runpy.run_path(str(SCRIPTS / name))


def test_the_quick_rates_fall_for_every_forecaster_but_the_plain_one(tmp_path, capsys):
    load("reproduce_rates.py")["main"](["--quick", "--out", str(tmp_path)])
    curves = json.loads((tmp_path / "rates.json").read_text())["curves"]
    slopes = {
        curve["forecaster"]: curve["slope"] for curve in curves if curve["stream"] == "contrarian"
    }
    assert abs(slopes.pop("plain")) < 0.02
    assert set(slopes) == {"stationary", "hedge", "finite", "v"}
    assert max(slopes.values()) < -0.1
    assert f"{slopes['hedge']:+.2f}" in capsys.readouterr().out
    with Image.open(tmp_path / "rates.png") as picture:
        assert len(picture.getcolors(10**6)) > 100


def test_the_fitted_slope_is_the_exponent_and_a_regret_of_zero_has_none():
    fitted_slope = load("reproduce_rates.py")["fitted_slope"]
    assert fitted_slope([4, 16, 64], [3 / 2, 3 / 4, 3 / 8]) == pytest.approx(-0.5)
    assert fitted_slope([4, 16], [0.1, 0.0]) is None


def test_the_benchmark_reports_each_algorithm(capsys):
    sizes = ["--functions", "20", "--rounds", "100", "--oracle-rounds", "500"]
    load("benchmark_finite.py")["main"](sizes)
    finite, v, oracle = capsys.readouterr().out.splitlines()
    assert "20 functions, 100 rounds" in finite and v.startswith("VForecaster")
    assert float(re.search(r"(\S+) from a direct solve", oracle)[1]) < 1e-9
