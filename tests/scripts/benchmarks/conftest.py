import sys
from pathlib import Path

# First, because pyarrow 17 installs a package that is also named `benchmarks`.
sys.path.insert(0, str(Path(__file__).parents[3] / "scripts"))
