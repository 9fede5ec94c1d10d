import sys

from torch_omni.cli import main

sys.exit(main())
