"""A problem with a field of controls, as a small one whose inputs are the field's coefficients.

The small problem clips the field on a few hundred clusters of nodes that behave alike.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._base.tree import Array, pytree, updated
from .._models.linear_part import value_of
from .._models.model import of_state
from .._objective.controls import Interval, Moves, bounds
from .._objective.costs import Cost, Tracking
from .._objective.expansion import Expansion
from .._operators import matrices
from .._problem import Problem, check_problem, system_of
from .._steady.equilibrium import equilibrium_at
from .._systems.saturated import Saturation
from .field_modes import FieldSizes, FieldSnapshots, clusters, control_modes, state_modes
from .galerkin import galerkin, projection
from .hyper import Samples, hyper_reduced_problem, samples_of
from .projectors import described
from .subspace import Subspace

_REFUSED = 0.5  # of the control's price: the charge for asking beyond a bound or a rate


@pytree
class FieldTracking(Tracking):
    """A quadratic cost of coefficients, which charges for the field as it is clipped.

    Its own `control_weight`, `feedthrough` and `cross` are those where nothing is.
    """

    coarse: Expansion
    price: matrices.Matrix  # of the clusters
    direct: tuple[Array | None, Array | None]  # the feedthrough and the cross term, likewise
    origin: Array  # their departure from the control that is free of charge, at `hold`

    @property
    def of_clusters(self) -> Tracking:
        """The same cost, of the clusters' inputs."""
        parts: Any = {each.name: getattr(self, each.name) for each in dataclasses.fields(Tracking)}
        parts |= dict(zip(("feedthrough", "cross"), self.direct, strict=True))
        hold = self.coarse(self.hold) - self.origin
        return Tracking(**parts | {"control_weight": self.price, "hold": hold})

    def running(self, y: Array, u: Array, t: Array) -> Array:
        return self.of_clusters.running(y, self.coarse(u), t) + _bend(self.coarse, self.price, u)


class FieldBases(NamedTuple):
    """All that is needed to reduce a problem, or any variant of it."""

    space: Subspace
    expansion: Expansion
    coarse: Expansion  # on the clusters
    members: Any  # (m, clusters)
    prices: Array  # (m,): the running cost's curvature in each input
    samples: Samples | None  # for hyper-reduction

    @classmethod
    def of(
        cls,
        problem: Problem,
        seen: FieldSnapshots,
        others: list[Array],
        modes: int | None,
        sizes: FieldSizes,
    ) -> "FieldBases":
        """Take the POD of the states and of the controls. The states' also holds the `others`."""
        space = state_modes(problem, seen, others, modes, sizes)
        expansion, coefficients = control_modes(problem, seen, sizes)
        members, coarse = clusters(problem, expansion, coefficients, sizes)
        times = float(problem.horizon) * np.arange(problem.steps) / problem.steps
        x = space.encode(np.asarray(seen.states, float)[:, :-1])
        samples = samples_of(x.swapaxes(0, 1), coefficients.swapaxes(0, 1), times)
        return cls(space, expansion, coarse, members, np.median(seen.prices, axis=0), samples)

    def reduced(self, problem: Problem) -> tuple[Problem, str]:
        """Give the small problem, and a few words on its form."""
        check_problem(problem)
        self._check_bounds(problem)
        # The terms in u that the clusters stand for are left out here, and added after.
        small = galerkin(self._of_coefficients(problem), self.space)
        small = hyper_reduced_problem(small, self.samples) if self.samples else small
        description = f"{described(small, problem)}; {small.model.inputs} modes of the control"

        tests, model = projection(problem.model, self.space).tests, small.model
        pushes = tests @ (problem.model._B.on_host() @ self.members)
        # f holds only what is clipped off, so that within the bounds the field is exactly linear.
        B, drift = pushes @ self.coarse.modes.T, model._drift + pushes @ self.coarse.centre
        force = Partial(_force, model._f, pushes, self.coarse)
        model = updated(model, _B=B, _drift=drift, _f=force)
        small = updated(small, model=model, _cost=self._priced(small._cost, problem))
        small = self._with_memory(updated(small, _is_clipped=True), problem._moves)
        return self._at_equilibrium(small, problem) if problem.infinite else small, description

    def _at_equilibrium(self, small: Problem, problem: Problem) -> Problem:
        """Give it the problem's equilibrium, or any error there would be a steady one."""
        equilibrium, model, cost = problem._equilibrium, small.model, small._cost
        assert equilibrium is not None and model._f is not None
        x, quadrature = (
            self.space.encode(equilibrium.state),
            matrices.diagonal(problem.model._B.weight),
        )
        a = self.expansion.modes @ (quadrature * (equilibrium.control - self.expansion.centre))
        rate = model._A @ x + model._B @ a
        rate += np.asarray(value_of(model._f, (x, a, np.zeros(()))), float)
        model = updated(model, _drift=(model.dt is not None) * x - rate)
        if isinstance(cost, FieldTracking):
            cost = updated(cost, targets=cost.of_clusters.observe(x, self.coarse(a))[None], hold=a)
        small = updated(small, model=model, _cost=cost)
        return updated(small, _equilibrium=equilibrium_at(system_of(small), x, a))

    def _check_bounds(self, problem: Problem) -> None:
        own, moves = self.expansion, problem._moves
        given: Any = *bounds(problem._controls), moves and moves.reach, moves and moves.before
        fixed: Any = own.lower, own.upper, own.reach, own.before
        if not all(map(np.array_equal, given, fixed)):
            raise ValueError(
                "Parameters may not move the bounds or the rate of a field of controls, since its "
                "modes are those of fields that keep them. Solve for each apart."
            )

    def _of_coefficients(self, problem: Problem) -> Problem:
        def of_coefficients(function: Callable) -> Callable:
            return Partial(_of_coefficients, function, self.expansion)

        model, cost, limits = problem.model, problem._cost, problem._limits
        count, f = len(self.expansion.modes), model._f
        if f is not None and getattr(f, "func", None) is not of_state:
            f = of_coefficients(f)
        if isinstance(cost, Tracking):  # `_priced` takes it on from the clusters.
            D, N = (x if x is None else x @ self.members for x in (cost.feedthrough, cost.cross))
            R = self._gram(cost.control_weight)
            cost = updated(cost, control_weight=R, feedthrough=D, cross=N, hold=np.zeros(count))
        else:
            cost = Cost(of_coefficients(cost.running), cost.terminal)
        if limits is not None and callable(limits.output):
            limits = updated(limits, output=of_coefficients(limits.output))
        free = Interval(*np.outer([-np.inf, np.inf], np.ones(count)))
        model = updated(model, _B=np.zeros((model.size, count)), _f=f)
        parts = {"_controls": free, "_cost": cost, "_limits": limits, "_equilibrium": None}
        return updated(problem, model=model, controls=free, **parts)

    def _priced(self, cost: Tracking | Cost, problem: Problem) -> Tracking | Cost:
        if isinstance(cost, Cost):
            halves = matrices.Diagonal(self.prices @ self.members / 2)
            return Cost(Partial(_bent, cost.running, self.coarse, halves), cost.terminal)
        R = scipy.sparse.csr_array(matrices.to_host(problem._tracking.control_weight))
        price = matrices.for_products(scipy.sparse.csr_array(self.members.T @ R @ self.members))
        origin = np.clip(self.coarse.centre, self.coarse.lower, self.coarse.upper)
        direct = cost.feedthrough, cost.cross
        D, N = (each if each is None else each @ self.coarse.modes.T for each in direct)
        parts: Any = vars(updated(cost, feedthrough=D, cross=N)) | {"coarse": self.coarse}
        origin *= not problem.infinite
        return FieldTracking(**parts, price=price, direct=direct, origin=origin)

    def _with_memory(self, small: Problem, moves: Moves | None) -> Problem:
        if moves is None:
            return small
        before, unlimited = self.expansion.encode(moves.before), bounds(small._controls)[1]
        own = Moves(before, unlimited, self._gram(moves.weight), delays=moves.delays)
        price = self._gram(matrices.Diagonal(self.prices)) * small.horizon / small.steps / 2
        return updated(small, _moves=own, _saturation=Saturation(self.coarse, _REFUSED * price))

    def _gram(self, weight: matrices.Matrix) -> Array:
        return matrices.apply(weight, self.expansion.modes) @ self.expansion.modes.T


def _bend(coarse: Expansion, price: matrices.Matrix, a: Array) -> Array:
    """Give zero, with no slope, but with the curvature that clipping takes out of the price.

    Otherwise a mode whose nodes are all clipped would seem free, and be given any gain at all.
    """
    beyond = coarse.beyond(a)
    change = beyond - jax.lax.stop_gradient(beyond)
    return jnp.sum(change * (price @ change))


def _bent(running: Callable, coarse: Expansion, price: matrices.Matrix, *at: Array) -> Array:
    return running(*at) + _bend(coarse, price, at[1])


def _of_coefficients(
    function: Callable, expansion: Expansion, y: Array, a: Array, t: Array
) -> Array:
    return function(y, expansion(a), t)


def _force(
    f: Callable | None, pushes: Array, coarse: Expansion, x: Array, a: Array, t: Array
) -> Array:
    return (0 if f is None else f(x, a, t)) - pushes @ coarse.beyond(a)
