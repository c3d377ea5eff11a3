"""Feedback control of PDEs by time-adaptive POD and a semi-Lagrangian HJB solver."""

import warnings

import jaxlib

from . import cases, hjb, paper, plots
from ._base.checks import TrustWarning
from ._baselines.assess import assess
from ._baselines.lqr import lqr
from ._baselines.open_loop import open_loop
from ._baselines.verdict import Verdict
from ._export.export import export
from ._files.saved.controller import load, save
from ._files.system import read_system
from ._interop.convert import as_model
from ._interop.io_system import as_iosystem
from ._laws.controller import Controller
from ._laws.loop import Loop
from ._laws.report import Report
from ._laws.sensors import Sensors
from ._learning.learn import learn
from ._learning.logs.fit_model import fit_model
from ._learning.rewards.learn_policy import learn_policy
from ._learning.simulator import Simulator, as_simulator
from ._margins.margins import Margins, margins
from ._methods.alla_falcone.method import AllaFalcone
from ._methods.region.method import Region
from ._methods.solve import retune, solve
from ._methods.tube.method import Tube
from ._models.constructors import general_model, linear_model, sampled_model, semilinear_model
from ._models.model import Model
from ._objective.controls import Finite, Interval
from ._objective.costs import Cost, Quadratic
from ._objective.limits import Limits
from ._pdes import (
    advection_diffusion,
    allen_cahn,
    burgers,
    cylinder_wake,
    fokker_planck,
    ginzburg_landau,
    kuramoto_sivashinsky,
    point_sensors,
)
from ._problem import Problem
from ._reduction.pod import pod
from ._simulation.simulate import Run, simulate

__all__ = [
    "AllaFalcone",
    "Controller",
    "Cost",
    "Finite",
    "Interval",
    "Limits",
    "Loop",
    "Margins",
    "Model",
    "Problem",
    "Quadratic",
    "Region",
    "Report",
    "Run",
    "Sensors",
    "Simulator",
    "TrustWarning",
    "Tube",
    "Verdict",
    "advection_diffusion",
    "allen_cahn",
    "as_iosystem",
    "as_model",
    "as_simulator",
    "assess",
    "burgers",
    "cases",
    "cylinder_wake",
    "export",
    "fit_model",
    "fokker_planck",
    "general_model",
    "ginzburg_landau",
    "hjb",
    "kuramoto_sivashinsky",
    "learn",
    "learn_policy",
    "linear_model",
    "load",
    "lqr",
    "margins",
    "open_loop",
    "paper",
    "plots",
    "pod",
    "point_sensors",
    "read_system",
    "retune",
    "sampled_model",
    "save",
    "semilinear_model",
    "simulate",
    "solve",
]

if jaxlib.__version__ == "0.10.2":
    warnings.warn(
        "jaxlib 0.10.2 miscompiles some sums on a CPU, so results may be wrong with no error "
        "(https://github.com/jax-ml/jax/issues/39103). Install another release: "
        "pip install 'jax!=0.10.2' 'jaxlib!=0.10.2'.",
        TrustWarning,
        stacklevel=2,
    )
