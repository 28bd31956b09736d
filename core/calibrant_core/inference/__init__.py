"""How far to trust an estimate: its covariance, its intervals, and tests of the fit."""
