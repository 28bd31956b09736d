"""Runners, which execute models, and the pools that hand them work."""
