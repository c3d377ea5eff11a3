"""Ready-made PDEs, in the L² norm, and sensors for them."""

from .finite_differences import advection_diffusion, allen_cahn, burgers
from .flows.wake import cylinder_wake
from .fokker_planck import fokker_planck
from .ginzburg_landau import ginzburg_landau
from .kuramoto_sivashinsky import kuramoto_sivashinsky
from .sensors import point_sensors

__all__ = [
    "advection_diffusion",
    "allen_cahn",
    "burgers",
    "cylinder_wake",
    "fokker_planck",
    "ginzburg_landau",
    "kuramoto_sivashinsky",
    "point_sensors",
]
