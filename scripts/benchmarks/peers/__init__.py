"""Other libraries, each set up to forecast a table in order.

A peer takes a table and its inputs `x`, and returns a function that plays it and gives forecasts of
shape (rows, outputs). Inputs are put in the library's own format first, so timing leaves that out.
"""

from collections.abc import Callable

import numpy as np

Play = Callable[[], np.ndarray]
