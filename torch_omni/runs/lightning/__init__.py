"""Everything that imports Lightning. The public names are in `torch_omni.lightning`."""
