"""The reduced problem, on which the rounds of policy iteration run."""

import jax
import jax.numpy as jnp
import numpy as np

from ...._base.compiling import compiled
from ...._base.padding import by_step, filled, padded
from ...._base.tree import (
    Array,
    Index,
    Scalar,
    is_traced,
    numpy_for,
    pytree,
    stacked,
    take,
    unstacked,
    updated,
)
from ...._laws.family import BATCH, HELD_BACK, Family
from ...._laws.guard import Guard
from ...._laws.policy import Riccati, Scales
from ...._laws.preview import Preview
from ...._laws.report import NOTICEABLE
from ...._laws.spline import Spline, blended
from ...._objective.controls import Finite, bounds
from ...._objective.limits import end_of
from ...._optimiser.optimise import LEVELS
from ...._problem import Problem, repartitioned, system_of
from ...._reduction.galerkin import galerkin
from ...._reduction.subspace import Subspace, with_memory
from ...._simulation.accuracy import TOLERANCE, coarsened
from ...._simulation.ensemble import Ensemble
from ...._stepping.panelwise import Panelwise
from ...._stepping.partition import Partition
from ...._stepping.plant import Plant
from ...._systems.system import System
from .demonstrations import Demonstrations
from .nominal import Nominal, clock
from .signals import Signals
from .snapshots import RUNAWAY
from .variants import Variants


@by_step(window=-1, decay=-1)
@pytree
class Reduced:
    """The Galerkin projection (2) of a problem and its family, for every window and node."""

    systems: System  # stacked by window
    changes: Array | None  # (windows, windows, size, size): from one window's modes to another's
    window: Array  # (steps + 1,)
    riccati: Riccati  # stacked by node, then by step
    spline: Spline | None  # of the system's leaves, with None for those that all nodes share
    blends: Array  # (count, nodes): the nodes' weights at points that runs may be given
    scales: Scales
    family: Family  # in the first window's modes
    dimension: Scalar  # `family.dimension`
    jitter: Array  # `scales.jitter`
    balance: Array  # `scales.balance`
    spread: Array | None  # (size, size): how a disturbance moves the next state
    response: Array | None  # (2, q, m): how a control moves the squares of the limits' excesses
    decay: Array  # (steps,): the discount that a stationary Riccati value leaves out, or ones
    limit: Scalar  # of the scaled distance from the nominal run. A run beyond it is lost.
    is_linear_quadratic: np.bool_  # The Riccati law is then optimal wherever it keeps the bounds.
    demonstrations: Demonstrations | None = None  # after a restart
    guard: Guard | None = None
    signals: Signals | None = None  # in the spline's coordinates
    preview: Preview | None = None

    @property
    def length(self) -> Array:
        """The number of steps, but for any padding."""
        return self.systems.plant.length[0]

    def without_model(self) -> "Reduced":
        """Leave out the motion and the cost, for a program that is to serve any."""
        spline = self.spline and updated(self.spline, values=None)
        return updated(self, systems=self.systems.with_plant(Plant.without_model), spline=spline)

    def panelwise(self) -> "Reduced":
        """Trace the partition, so that one compiled round serves any. A sampled step has none."""
        if self.systems.plant.stepper.model.dt is not None:
            return self
        systems = unstacked(self.systems)
        if self.spline is not None:
            systems = [self.system_at(node, 0) for node in np.eye(len(self.spline.nodes))]
        systems, spline = _joined([each.with_plant(Panelwise.of) for each in systems], self.spline)
        return updated(self, systems=stacked(systems), spline=spline)

    @property
    def has_varied_step(self) -> bool:
        """Whether parameters enter the motion, and not only the cost or the bounds."""
        count = len(jax.tree.leaves(self.systems.plant.stepper))  # Its leaves come first.
        return self.spline is not None and any(x is not None for x in self.spline.values[:count])

    def riccati_at(self, blend: Array, k: Array) -> Riccati:
        """Give step k's Riccati law, at the point that has the weights `blend` in the spline."""
        here = jax.tree.map(lambda leaf: leaf[:, jnp.minimum(k, leaf.shape[1] - 1)], self.riccati)
        return blended(blend, here) if len(blend) > 1 else take(here, 0)

    def system_at(self, blend: Array, window: Index) -> System:
        """Give a window's system, at the point that has the weights `blend` in the spline."""
        system = take(self.systems, window)
        if self.spline is None:
            return system
        shared, structure = jax.tree.flatten(system)
        pairs = zip(shared, self.spline.values, strict=True)
        return jax.tree.unflatten(
            structure, [a if b is None else blended(blend, b) for a, b in pairs]
        )

    def guarded(
        self, blend: Array, k: Array, z: Array, wanted: Array, box: Array, at: Array | None = None
    ) -> Array:
        """Bring a control within its bounds, shape (2, m), and past any guard."""
        u = jnp.clip(wanted, *box)
        if self.guard is None:
            return u
        H = self.riccati_at(blend, k).curvature
        return self.guard.corrected(k, z, self.parameters_at(blend), u, (box[0], box[1]), H, at)

    def stiffness(self, system: System, k: Array, z: Array, u: Array, after: Array) -> Array | None:
        """Give the curvature that a passed constraint adds to step k, for usual controls."""
        if (penalty := system.penalty) is None or self.response is None:
            return None
        at = system.observe(after), system.arriving(z, u), end_of(k, system.plant.dt)
        is_passed = penalty.passed(k, *at) > 0
        return penalty.weight * jnp.sum(is_passed * (self.response @ self.scales.control**2))

    def parameters_at(self, blend: Array) -> Array:
        return (
            jnp.zeros(0)
            if self.spline is None
            else self.spline.scaled_parameters(blend @ self.spline.nodes)
        )


def project(nominals: list[Nominal], spaces: Subspace) -> list[Problem]:
    """Project the problem on each window's modes; or, with one window, that of each node."""
    return [galerkin(each.problem, space) for each in nominals for space in unstacked(spaces)]


def coarsest_partition(smalls: list[Problem], spaces: Subspace, runs: Ensemble) -> Partition:
    """Find the fewest panels with which every window's reduced model integrates these runs."""
    # The law feels only the square of the error. A linear step is cheap, so it may be exact.
    # Near a limit the error itself becomes a margin.
    is_exact = smalls[0].model._f is None or smalls[0]._limits is not None
    tolerance, found = TOLERANCE if is_exact else NOTICEABLE, []
    # Of many nodes, the first few are the most extreme.
    for small, space in zip(
        smalls, (unstacked(spaces) * 4)[: max(len(spaces.modes), 4)], strict=False
    ):
        encoded = runs._replace(states=space.encode(runs.states), disturbance=None)
        found.append(coarsened(small, encoded, tolerance, (0, 1, 2, *LEVELS[2:]))._partition)
    return max(found, key=lambda each: len(each.rungs))


def assemble(
    smalls: list[Problem],
    partition: Partition,
    spaces: Subspace,
    window: Array,
    nominals: list[Nominal],
    spline: Spline | None,
    scales: Scales,
    family: Family,
    variants: Variants,
) -> Reduced:
    """Put the reduced problem together, from the problems that `project` gives."""
    problem, xp = nominals[0].problem, numpy_for(smalls, spaces, nominals)
    systems = [system_of(repartitioned(each, partition)) for each in smalls]
    blends = np.zeros((1, 0)) if spline is None else spline.coordinates(spline.nodes)
    signals = preview = None
    if variants.signals is not None and spline is not None:
        signals, preview = variants.signals.charted(spline)
        blends = np.pad(blends, ((0, 0), (0, preview.size)))
        attention = np.zeros(clock(0 if problem.infinite else 1).shape[1] + blends.shape[1])
        attention[len(attention) - preview.size :] = 1 / max(preview.size, 1)
        scales = updated(scales, attention=attention)
    riccati = stacked(
        [n.projected(spaces, window, a) for n, a in zip(nominals, blends, strict=True)]
    )
    systems, spline = _joined(systems, spline)
    system, plant = systems[0], systems[0].plant
    # Starts are drawn among the samples, and at the other targets.
    starts = xp.concatenate([family.held_back, riccati.state[:, -1]])
    distances = xp.linalg.norm(
        (starts[:, None] - riccati.state[None, :, 0]) @ scales.state[0], axis=2
    )
    spread, response, rest = None, None, (riccati.state[0, -1, : spaces.size], scales.usual)
    if system.penalty is not None:
        nominal = riccati.state[0, :, : spaces.size], -riccati.gain[0, :, :, 0]
        steps = problem.steps
        rows = (filled(each, steps) for each in nominal)
        response = _response(padded(system, steps), *rows)
    if family.disturbance is not None:
        spread = xp.asarray(_spread(padded(plant, problem.steps), *rest))
        spread = xp.pad(spread, (0, system.memory))
    changes = xp.einsum("arn,bsn->abrs", spaces.modes, spaces.duals)
    changes = with_memory(changes, system.memory) if len(systems) > 1 else None
    rate = problem.infinite * problem.discount * plant.dt
    balance = scales.balance(spaces.size)
    is_interpolated = spline is not None and (spline.parameters > 0 or signals is not None)
    is_exact = not (is_interpolated or isinstance(plant.controls, Finite))
    return Reduced(
        systems=stacked(systems),
        changes=changes,
        window=window,
        riccati=riccati,
        spline=spline,
        blends=np.ones((1, 1))
        if spline is None
        else spline.weights(variants.drawn(spline.nodes, BATCH * HELD_BACK, [0])),
        scales=scales,
        family=family,
        dimension=updated(family, samples=family.samples * balance[None]).dimension,
        jitter=scales.jitter(spaces.size),
        balance=balance,
        spread=spread,
        response=response,
        decay=xp.exp(-rate * np.arange(float(problem.steps))),
        limit=RUNAWAY * xp.maximum(distances.max(), 2.0),
        is_linear_quadratic=np.bool_(system.is_linear_quadratic and is_exact),
        signals=signals,
        preview=preview,
    )


def _joined(systems: list[System], spline: Spline | None) -> tuple[list[System], Spline | None]:
    """If they are those of a spline's nodes, keep the first, and put what varies into it."""
    if spline is None:
        return systems, None
    xp, leaves = numpy_for(systems), zip(*map(jax.tree.leaves, systems), strict=True)
    values = [None if _are_equal(each) else xp.stack(each) for each in leaves]
    return systems[:1], updated(spline, values=values)


def _are_equal(leaves: tuple[Array, ...]) -> bool:
    if is_traced(leaves):
        return all(each is leaves[0] for each in leaves)
    return all(np.array_equal(each, leaves[0]) for each in leaves)


@compiled()
def _response(system: System, states: Array, controls: Array) -> Array:
    """Take the mean squares of the excesses' slopes in the control, along the nominal run."""
    plant, penalty = system.plant, system.penalty

    def slopes(_: None, row: tuple[Array, Array, Array]) -> tuple[None, Array]:
        def shares(u: Array) -> Array:
            assert penalty is not None
            return penalty.shares(plant.path(k, x, u)[-1], u, end_of(k, plant.dt))

        k, x, u = row
        return None, jax.jacfwd(shares)(jnp.clip(u, *bounds(plant.controls)))

    squares = plant.scan(slopes, None, (jnp.arange(len(states)), states, controls))[1] ** 2
    return squares.sum(axis=0) / jnp.maximum((squares > 0).sum(axis=0), 1)


@compiled()
def _spread(plant: Plant, x: Array, u: Array) -> Array:
    return jax.jacfwd(lambda push: plant.path(0, x, u, push)[-1])(jnp.zeros_like(x))
