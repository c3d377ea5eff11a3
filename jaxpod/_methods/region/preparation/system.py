"""The reduced system: the Galerkin projection (2) of a problem, for every window and node."""

from ...._base.tree import numpy_for, stacked, unstacked, updated
from ...._laws.region import RegionLaw
from ...._laws.report import NOTICEABLE
from ...._optimiser.optimise import LEVELS
from ...._problem import Problem, repartitioned, system_of
from ...._reduction.galerkin import galerkin
from ...._reduction.subspace import Subspace, with_memory
from ...._simulation.accuracy import TOLERANCE, coarsened, stabilised
from ...._simulation.ensemble import Ensemble
from ...._stepping.partition import Partition
from ...._systems.following import Following
from ...._systems.scheduled import Scheduled
from ...._systems.system import System
from ...._systems.windowed import Windowed
from .nominal import Nominal


def project(nominals: list[Nominal], spaces: Subspace) -> list[Problem]:
    """Project the problem on each window's modes; or, with one window, that of each node."""
    return [galerkin(each.problem, space) for each in nominals for space in unstacked(spaces)]


def coarsest_partition(
    smalls: list[Problem], spaces: Subspace, runs: Ensemble, full: Partition
) -> Partition:
    """Find the fewest panels with which every window's reduced model integrates these runs.

    The `full` model may have turned out to need more than its problem began with.
    """
    factor = max(full.panels // smalls[0]._partition.panels, 1)
    # The law feels only the square of the error. A linear step is cheap, so it may be exact.
    # Near a limit the error itself becomes a margin.
    is_exact = smalls[0].model._f is None or smalls[0]._limits is not None
    tolerance, found = TOLERANCE if is_exact else NOTICEABLE, []
    # Of many nodes, the first few are the most extreme.
    for small, space in zip(
        smalls, (unstacked(spaces) * 4)[: max(len(spaces.modes), 4)], strict=False
    ):
        encoded = runs._replace(states=space.encode(runs.states), disturbance=None)
        small = stabilised(repartitioned(small, small._partition.divided(factor)), encoded)
        found.append(coarsened(small, encoded, tolerance, (0, 1, 2, *LEVELS[2:]))._partition)
    return max(found, key=lambda each: len(each.rungs))


def reduced_system(smalls: list[Problem], law: RegionLaw) -> System:
    """Join the problems that `project` gives into the system that a law is for."""
    partition, spaces = law.partition or smalls[0]._partition, law.spaces
    systems = [system_of(repartitioned(each, partition)) for each in smalls]
    if law.spline is not None:
        system = Scheduled.of(systems)
        return Following(system, updated(law.spline, values=None)) if law.preview else system
    if len(systems) == 1:
        return systems[0]
    changes = numpy_for(spaces).einsum("arn,bsn->abrs", spaces.modes, spaces.duals)
    return Windowed(
        systems[0], stacked(systems), with_memory(changes, systems[0].memory), law.window
    )


def systems_at_nodes(system: System) -> list[System]:
    """Undo `reduced_system`, as far as its first window."""
    if isinstance(system, Following):
        system = system.wrapped
    if isinstance(system, Windowed):
        system = system.wrapped
    return system.nodes if isinstance(system, Scheduled) else [system]
