"""Feedback control of PDEs by time-adaptive POD and a semi-Lagrangian HJB solver."""

from . import cases
from ._base.checks import TrustWarning
from ._baselines.lqr import lqr
from ._baselines.open_loop import open_loop
from ._methods.tube import Tube
from ._problem.controls import Finite, Interval
from ._problem.costs import Cost, Quadratic
from ._problem.model import Model, linear_model, semilinear_model
from ._problem.pdes import advection_diffusion, allen_cahn, burgers
from ._problem.problem import Problem
from ._problem.simulate import Run, simulate
from ._reduction.pod import pod
from ._methods.alla_falcone import AllaFalcone
from ._methods.solve import solve, retune
from . import paper
