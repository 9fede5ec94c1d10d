"""Sources of examples: tables, images and adversaries."""
