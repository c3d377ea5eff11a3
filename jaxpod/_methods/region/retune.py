"""A regional law for a nearby problem: by rounds until they stop gaining, or by a fixed number."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.compiling import repeated
from ..._base.monitor import monitored
from ..._base.randomness import key_for
from ..._base.tree import Array, is_traced, numpy_for, unstacked, updated
from ..._iteration.rounds import ensemble_size
from ..._iteration.trust_region import STAGE, stage
from ..._iteration.value import fit_value
from ..._laws.family import TESTS
from ..._laws.region import RegionLaw
from ..._objective.controls import bounds, relaxed
from ..._operators import matrices
from ..._optimiser.descent import Attempt, descend
from ..._optimiser.optimise import Optimiser
from ..._policies.formulas import Riccati, Schedule
from ..._policies.policy import Corrected
from ..._policies.wrapping import policy_of
from ..._problem import Problem, with_target
from ..._reduction.effort import Effort
from ..._reduction.norms import in_common_units
from ..._reduction.pod import exact_pod
from ..._reduction.subspace import Subspace
from ..method import Solved
from .design import designed
from .method import Region
from .preparation.basis import windows_of
from .preparation.nominal import STOP, Nominal, along, at_equilibrium
from .preparation.projection import reduced_riccatis
from .preparation.sampler import sampler_for
from .preparation.system import project, reduced_system
from .specification.specification import Specification
from .specification.variants import Variants, checked_targets
from .training.trainee import Trainee, iteration_for


def retuned(old: RegionLaw, problem: Problem, rounds: int | None) -> Solved:
    """Carry on from the old law's network, on its modes."""
    given = problem.model.size, problem.model.inputs, 0 if problem.infinite else problem.steps
    if given != (needed := (old.size, old.inputs, old.steps)):
        raise ValueError(
            f"The problem's size, inputs and steps (0 if infinite) are {given}, but the controller "
            f"needs {needed}. Use solve for a problem of another shape."
        )
    if (
        len(old.parameters)
        or (old.moves and old.moves.delays) != (problem._moves and problem._moves.delays)
        or old.preview
    ):
        raise ValueError(
            "retune cannot carry on from a law with parameters or signals, nor add or remove a "
            "rate, a move weight or a delay. Use the law's `at`, or solve."
        )
    if rounds is not None and (old.guard is not None or problem._limits is not None):
        raise ValueError("The margins of limits are measured as retune goes. Leave `rounds` out.")
    if not is_traced(old):
        old = jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), old)
    if rounds is not None:
        law = _by_rounds(old, problem, rounds)
        if not is_traced(law) and not all(
            np.isfinite(x).all() for x in (*law.network, law.riccati.gain)
        ):
            raise ValueError("The retuned law is NaN or infinite on these modes. Use solve.")
        return Solved(law, None, [])
    if is_traced(old, problem):
        raise ValueError(
            "retune of a regional law decides when to stop, so under jit or vmap it needs "
            "`rounds`, such as rounds=24. It has no gradient. Differentiate simulate(problem, "
            "controller) instead: at the optimum, the law's own change adds nothing to that."
        )
    family = old.family.decoded(unstacked(old.spaces)[0])
    problem = in_common_units(problem, family.samples)
    nodes = None if old.spline is None else checked_targets(problem, old.spline.nodes[1:])
    # The old law's own test starts were not kept, but it never learnt from these either.
    tests = family.held_back[-TESTS:]
    with monitored(None) as monitor:
        spec = Specification(
            Variants(problem, nodes), family, tests, monitor, ensemble_size(), Region.rounds
        )
        return designed(spec, old, windows_of(old, problem)).finished(None).checked(None)


def _by_rounds(old: RegionLaw, problem: Problem, rounds: int) -> RegionLaw:
    """Renew the Riccati law, then make so many rounds. It is pure, and never stops early.

    Its derivative is zero, which at an optimal law is that of the cost through the law.
    """
    if is_traced(old, problem):
        old, problem = jax.tree.map(
            lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, (old, problem)
        )
    nominals, spline = _nominals(old, problem), old.spline
    riccatis = reduced_riccatis(nominals, old.spaces, old.window, spline, None)
    core = updated(old.policy.core, riccati=unstacked(riccatis)[0])
    spline = spline and updated(spline, values=Schedule(riccatis, None))
    policy = policy_of(core, problem._controls, problem._moves, spline, old.point)
    law = updated(old, policy=policy, dt=problem.horizon / problem.steps, discount=problem.discount)
    system = reduced_system(project(nominals, law.spaces), law)
    sampler = sampler_for(system, law, law.family, Variants(problem))
    iteration = iteration_for(system, law, Effort().goal, 0)
    trainee = Trainee.of(law, system, sampler, iteration, ensemble_size())
    closed = trainee.closed
    # The first stage has no round, and so only validates the old law.
    counts = np.diff([0, *range(0, rounds, STAGE), rounds]).astype(np.int32)
    learner, best, *_ = repeated(
        len(counts),
        lambda i, training: stage(iteration, closed, training, numpy_for(i).asarray(counts)[i]),
        trainee.training,
    )
    critic, scales = fit_value(closed, old.critic, learner, best.typical, key_for(0, -1))
    law = updated(law.changed(Corrected, scales=scales, network=best.network), critic=critic)
    return law if spline is None else law.aimed(problem._tracking.targets[0])


def _nominals(old: RegionLaw, problem: Problem) -> list[Nominal]:
    """Find the nominal run of each of the old law's targets, beginning from the old run."""
    if problem.infinite and (
        old.spline is not None or not (problem._equilibrium and problem._equilibrium.optimum)
    ):
        raise ValueError(
            "With infinite=True, retune(..., rounds=N) cannot find several targets' steady states, "
            "or the Riccati law of a large model. Leave `rounds` out, outside jit and vmap."
        )
    if problem.infinite:
        return [at_equilibrium(problem)]
    inner, size = problem.model._inner, old.size
    # The feedback sees every window's modes.
    modes = old.spaces.modes.reshape(-1, size)
    modes = modes if len(modes) == old.modes else exact_pod(modes, inner, min(modes.shape)).modes
    space = Subspace(
        np.zeros(size),
        modes,
        old.spaces.duals[0] if len(modes) == old.modes else matrices.apply(inner, modes),
    )
    boxed = updated(problem, _controls=relaxed(problem._controls))

    def near(problem: Problem, riccati: Riccati) -> tuple[Array, ...]:
        states = old.spaces.centre[:1] + jnp.einsum(
            "kr,krn->kn", riccati.state[:, : old.modes], old.spaces.modes[old.window]
        )
        controls = jnp.clip(-riccati.gain[:-1, :, 0], *(b[None] for b in bounds(boxed._controls)))
        guess = Attempt(states[0], states, controls)
        plan = descend(Optimiser(problem, space, True).landscape, guess, guess, STOP)[1]
        return along(problem, plan, space.duals)[1:]

    if old.spline is None:
        return [Nominal(problem, *near(boxed, old.riccati))]
    found = jax.vmap(lambda target, riccati: near(with_target(boxed, target), riccati))(
        old.spline.nodes, old.spline.values.riccati
    )
    return [
        Nominal(with_target(problem, t), *each)
        for t, each in zip(old.spline.nodes, unstacked(found), strict=True)
    ]
