"""The method of simulated moments (Jalali, Rahmandad and Ghoddusi)."""

from calibrant_core.methods.msm.estimation import msm
from calibrant_core.methods.msm.options import Msm

__all__ = ["Msm", "msm"]
