"""A model near one point: its slopes, and the steps that they suggest."""
