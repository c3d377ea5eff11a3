"""Feedback control of PDEs by time-adaptive POD and a semi-Lagrangian HJB solver."""

from . import cases, hjb, paper, plots
from ._base.checks import TrustWarning
from ._baselines.lqr import lqr
from ._baselines.open_loop import open_loop
from ._files.saved import load, save
from ._files.system import read_system
from ._methods.alla_falcone import AllaFalcone
from ._methods.controller import Controller
from ._methods.report import Report
from ._methods.solve import retune, solve
from ._methods.tube import Tube
from ._problem.controls import Finite, Interval
from ._problem.costs import Cost, Quadratic
from ._problem.model import Model, linear_model, semilinear_model
from ._problem.pdes import advection_diffusion, allen_cahn, burgers
from ._problem.problem import Problem
from ._problem.simulate import Run, simulate
from ._reduction.pod import pod

__all__ = [
    "AllaFalcone",
    "Controller",
    "Cost",
    "Finite",
    "Interval",
    "Model",
    "Problem",
    "Quadratic",
    "Report",
    "Run",
    "TrustWarning",
    "Tube",
    "advection_diffusion",
    "allen_cahn",
    "burgers",
    "cases",
    "hjb",
    "linear_model",
    "load",
    "lqr",
    "open_loop",
    "paper",
    "plots",
    "pod",
    "read_system",
    "retune",
    "save",
    "semilinear_model",
    "simulate",
    "solve",
]
