import numpy as np
import pandas as pd
from benchmarks import frozen
from benchmarks.tables import Table


def test_each_quarter_is_scored_by_a_run_that_saw_none_of_its_labels(tmp_path):
    x = np.random.default_rng(0).normal(size=1200)
    y = (x > 0) ^ (np.arange(len(x)) >= 900)  # The last quarter reverses the rule.
    pd.DataFrame({"x": x, "y": y.astype(int)}).to_csv(tmp_path / "small.csv.gz", index=False)
    _, (name, *cells) = frozen.rows([Table("small", tmp_path)], None)
    second, third, last = map(float, cells)
    assert name == "`small`" and max(second, third) < 0.1 and last > 0.6
