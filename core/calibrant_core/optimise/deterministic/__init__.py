"""Derivative-free Gauss-Newton."""
