"""Where a model's values, and new observations of them, would fall."""
