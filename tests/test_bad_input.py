import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxpod
from jaxpod import (
    Finite,
    Interval,
    Quadratic,
    Region,
    Sensors,
    Tube,
    advection_diffusion,
    linear_model,
    solve,
)
from jaxpod._base import memory

EYE, ONES = np.eye(2), np.ones(2)
BASE = jaxpod.Problem(linear_model(-EYE, ONES), ONES, 1.0, 4, Interval(-1, 1))
LONG = jaxpod.Problem(advection_diffusion((0, 1), 1 / 400, 1), 1.0, 1.0, 4, Interval(-1, 1))


def changed(**changes):
    return dataclasses.replace(BASE, **changes)


MISTAKES = {
    "must be a square matrix": lambda: linear_model(np.ones((2, 3)), ONES),
    "needs 2 rows": lambda: linear_model(EYE, np.ones(3)),
    "A contains NaN": lambda: linear_model(scipy.sparse.csr_array(np.nan * EYE), ONES),
    "B is complex": lambda: linear_model(EYE, 1j * ONES),
    "mass matrix is singular": lambda: linear_model(np.ones((2, 2)), ONES, np.ones((2, 2))),
    "weight is not symmetric": lambda: linear_model(EYE, ONES, weight=[[1, 0.5], [0, 1]]),
    "negative eigenvalue": lambda: linear_model(EYE, ONES, weight=[[1, 2], [2, 1]]),
    "f cannot be traced": lambda: jaxpod.semilinear_model(EYE, ONES, np.sin),
    "BCOO": lambda: jaxpod.semilinear_model(EYE, ONES, lambda y: scipy.sparse.csr_array(EYE) @ y),
    "must take .y., of": lambda: jaxpod.semilinear_model(EYE, ONES, lambda t, y: y),
    "takes R first": lambda: Quadratic(EYE, [[0.1]]),
    "pass infinite=True": lambda: changed(horizon=np.inf),
    "all positions, then": lambda: jaxpod.simulate(
        jaxpod.Problem(linear_model(np.eye(4), np.ones(4)), 0, 1, 1, Interval(-1, 1)), 0, ONES
    ),
    "f must return": lambda: jaxpod.semilinear_model(EYE, ONES, lambda y: y[:1]),
    "does not divide": lambda: advection_diffusion((0, 1), 0.3, 1),
    "Unknown boundary": lambda: advection_diffusion((0, 1), 0.1, 1, boundary="robin"),
    "diffusion must not be negative": lambda: advection_diffusion((0, 1), 0.1, -1),
    "reversed": lambda: Interval(1, -1),
    "bound contains NaN": lambda: Interval(0, np.nan),
    "empty": lambda: Finite([]),
    "control_weight must not be negative": lambda: Quadratic(-1),
    "terminal_weight must not be negative": lambda: Quadratic(1, -1),
    "initial has shape": lambda: changed(initial=np.ones(3)),
    "horizon must be positive": lambda: changed(horizon=0),
    "steps must be a whole number": lambda: changed(steps=2.5),
    "target has shape": lambda: changed(cost=Quadratic(target=np.ones((4, 2)))),
    "a bound has shape": lambda: changed(controls=Interval([0, 0], [1, 1])),
    "rank must be": lambda: Tube(rank=7),
    "Unknown energy": lambda: jaxpod.AllaFalcone(energy="cubed"),
    "stride = 3 must divide": lambda: solve(BASE, jaxpod.AllaFalcone(stride=3)),
    "windows must rise": lambda: solve(BASE, jaxpod.AllaFalcone(windows=[0, 0.5])),
    "method must be": lambda: solve(BASE, "tube"),
    "needs about .* GB": lambda: solve(BASE, Tube(nodes=10**6)),
    "cannot run under jit": lambda: jax.jit(solve)(BASE),
    "Unknown case": lambda: jaxpod.cases.problem("heat"),
    "controls has shape": lambda: jaxpod.simulate(BASE, np.ones(3)),
    "controller returned NaN": lambda: jaxpod.simulate(BASE, lambda y, t: np.nan),
    "starts is empty": lambda: Region([]),
    "starts must be made of numbers": lambda: Region(None),
    "starts contains NaN": lambda: Region([[0, np.nan]]),
    r"starts has shape \(2, 5\).*Transpose": lambda: solve(BASE, Region(np.ones((2, 5)))),
    "disturbance has shape": lambda: solve(BASE, Region(EYE, np.ones(3))),
    "targets needs a Quadratic": lambda: solve(
        changed(cost=jaxpod.Cost(lambda y, u, t: y @ y)), Region(EYE, targets=EYE)
    ),
    "modes must be .* to 512": lambda: Region(EYE, modes=10**4),
    "modes must be .* to 160": lambda: solve(LONG, Tube(modes=300)),
    "candidates must be": lambda: Tube(candidates=10**9),
    "Use fewer members": lambda: solve(BASE, Tube(members=10**12)),
    "steps must be .* to 10000000": lambda: changed(steps=10**9),
    "substeps must be .* to": lambda: changed(substeps=10**9),
    "unknowns, over 10,000,000": lambda: advection_diffusion((0, 1), 1e-9, 1),
    "inputs must be .* to 1000": lambda: jaxpod.general_model(EYE, lambda y, u, t: y, 10**9),
    "delay must be": lambda: Sensors(ONES, 0.1, 10**9),
    "noise is a deviation": lambda: Sensors(ONES, -0.1),
    r"C has shape \(1, 3\)": lambda: solve(BASE, sensors=Sensors(np.ones(3), 0.1)),
    "With sensors, method must be a Region": lambda: solve(BASE, Tube(), sensors=Sensors(ONES, 1)),
    "they must be finite": lambda: solve(
        changed(controls=Interval(0, np.inf)), jaxpod.AllaFalcone()
    ),
    r"np\.block": lambda: linear_model(1j * EYE, ONES),
    "whole multiple of the model's dt": lambda: changed(
        model=jaxpod.sampled_model((EYE, ONES), dt=0.1)
    ),
    "needs dt": lambda: jaxpod.sampled_model((EYE, ONES)),
    "Give output=C too": lambda: Quadratic(feedthrough=1),
    "cost can be negative": lambda: changed(cost=Quadratic(0.01, cross=ONES)),
    "no terminal cost": lambda: changed(cost=Quadratic(1, 1), infinite=True),
    "target must be fixed": lambda: changed(cost=Quadratic(target=np.sin), infinite=True),
    "may depend on time": lambda: changed(
        cost=jaxpod.Cost(lambda y, u, t: t * y @ y), infinite=True
    ),
    "solve with Region": lambda: solve(changed(infinite=True), Tube()),
    "states has shape": lambda: BASE.model.norm(np.ones(3)),
    "run must be a Run": lambda: jaxpod.plots.animate(BASE, jaxpod.lqr(BASE)),
    "is for 2 unknowns": lambda: jaxpod.simulate(LONG, jaxpod.lqr(BASE)),
    "does not exist": lambda: jaxpod.load("no such file"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_asymmetry_at_round_off_is_accepted():
    weight = linear_model(EYE, ONES, weight=[[2, 1 + 1e-12], [1, 2]]).matrices()["weight"]
    assert (weight == weight.T).all()


def test_a_blow_up_is_reported_with_its_time():
    model = jaxpod.semilinear_model([[0]], [0.01], lambda y: y**2)  # From 1, it blows up at t = 1.
    with pytest.raises(ValueError, match=r"blew up at t = 1\.[0-2]"):
        solve(jaxpod.Problem(model, 1.0, 2.0, 20, Interval(-1, 1)))


def test_a_controller_checks_what_it_is_given(problem, controller):
    with pytest.raises(ValueError, match=r"needs shape \(49,\)"):
        controller(ONES, 0.0)
    with pytest.raises(ValueError, match="NaN"):
        controller(np.nan * problem.initial, 0.0)
    with pytest.raises(ValueError, match="Use solve"):
        jaxpod.retune(controller, BASE)
    with pytest.raises(ValueError, match="is for 49 unknowns"):
        jaxpod.simulate(changed(model=linear_model([[-1]], [1]), initial=1), controller)
    with pytest.raises(ValueError, match="targets="):
        controller.aim(0.0)
    with pytest.raises(ValueError, match="Only a regional law"):
        jaxpod.export(controller, "law.c")


def test_a_state_may_be_a_column_or_a_list(problem, controller):
    column, law = problem.initial[:, None], jaxpod.lqr(BASE)
    assert controller(column, 1.0) == controller(problem.initial, 1.0)
    assert controller.value(column, 1.0) == controller.value(problem.initial, 1.0)
    assert problem.model.norm(column) == problem.model.norm(problem.initial)
    assert law([1, 2], 0) == law(np.array([[1.0], [2.0]]), 0.0)


@pytest.mark.parametrize(
    ("group", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/job/step", "memory/job/memory.limit_in_bytes"),
        ("4:memory:/elsewhere", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_memory_limit_is_seen_in_any_cgroup(group, file, tmp_path):
    files = {
        "proc/self/cgroup": group,
        "sys/fs/cgroup/memory.max": "max",
        f"sys/fs/cgroup/{file}": "1000000000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(memory.cgroup_limits(tmp_path)) == 10**9


@pytest.mark.parametrize("seed", range(3))
def test_an_array_that_only_seems_small_is_refused_before_it_is_copied(seed, problem):
    count, size = 10 ** np.random.default_rng(seed).integers(10, 13), problem.model.size
    rows, empty = np.broadcast_to(0.5, (count, size)), scipy.sparse.coo_array((count, size))
    for call in (
        lambda: jaxpod.Region(rows),
        lambda: jaxpod.Region(rows[:1], disturbance=rows),
        lambda: jaxpod.Limits(upper=1.0, output=empty),
        lambda: jaxpod.assess(problem, 0.0, rows),
    ):
        with pytest.raises(ValueError, match="GB of memory"):
            call()


def test_a_mesh_too_large_is_refused_before_it_is_factorised(monkeypatch):
    line = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(32, 32))
    mass = scipy.sparse.kron(scipy.sparse.kron(line, line), line)
    monkeypatch.setattr(memory, "available_on_host", lambda: 1e9)
    monkeypatch.setattr(scipy.sparse.linalg, "splu", None)
    with pytest.raises(ValueError, match=r"Factorising 32768 unknowns.*1\.0 GB"):
        linear_model(-mass, np.ones(32**3), mass)
