"""The default method, built on the whole vector of residuals that each run gives."""

from calibrant_core.methods.auto.choice import Auto, auto

__all__ = ["Auto", "auto"]
