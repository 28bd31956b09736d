"""The method of simulated moments [mcfadden1989], in the steps of [jalali2015].

With g the simulated moments less the observed ones, it minimises g'Wg, where W follows from the
moments' covariance S. If the data give S, one search finds the minimum. Otherwise a first estimate
under plain weights gives a point at which to measure S on the model's runs, and the steps go on
until they settle. At the minimum, g'S⁻¹g is χ² with as many degrees of freedom as there are spare
moments: the J test [hansen1982].
"""

from calibrant_core.methods.msm.details import Moment, Moments
from calibrant_core.methods.msm.estimation import Steps, msm
from calibrant_core.methods.msm.options import Msm

__all__ = ["Moment", "Moments", "Msm", "Steps", "msm"]
