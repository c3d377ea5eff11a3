"""Other libraries' systems, against their own simulations."""

from types import SimpleNamespace

import control
import jax.numpy as jnp
import numpy as np
import opinf
import pytest
import scipy.signal
from helpers import ROOT, python
from numpy.testing import assert_allclose
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.parameters.functionals import ProjectionParameterFunctional

import jaxpod
from jaxpod import as_iosystem, as_model
from jaxpod._base.tree import pytree

A, B = np.array([[-0.5, 0.4], [-0.3, -0.2]]), np.array([[1, 0.2], [0, 0.7]])
C, D = np.array([[1, -2.0]]), np.array([[0.3, 0.1]])
SYMMETRIC, SKEWED = np.array([[2, 0.3], [0.3, 1]]), np.array([[2, 0.5], [-0.2, 1]])
START, U, TIMES = np.array([0.5, -0.3]), np.array([0.4, -0.7]), np.linspace(0, 1, 11)
HELD = np.tile(U, (11, 1))


def run(model, start=START, **cost):
    box, cost = jaxpod.Interval(-1, 1), jaxpod.Quadratic(**cost)
    return jaxpod.simulate(jaxpod.Problem(model, start, 1.0, 10, box, cost), HELD[:10])


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_python_control(dt):
    system = control.ss(A, B, C, D, dt)
    model = as_model(system, dt=0.1 if dt is True else None)
    theirs = control.forced_response(system, TIMES, HELD.T, START)
    ours = run(model, control_weight=0, output=system.C, feedthrough=system.D)
    assert_allclose(ours.states, theirs.states.T, atol=1e-5)
    if dt:
        assert ours.cost == pytest.approx(0.1 * np.sum(theirs.outputs[:, :-1] ** 2))


def test_scipy():
    system = scipy.signal.StateSpace(A, B, C, D)
    theirs = scipy.signal.lsim(system, HELD, TIMES, START)[2]
    assert_allclose(run(as_model(system)).states, theirs, atol=1e-5)
    system = scipy.signal.dlti(A, B, C, D, dt=0.1)
    assert_allclose(run(as_model(system)).states, scipy.signal.dlsim(system, HELD, x0=START)[2])


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("mass", [SYMMETRIC, SKEWED])
@pytest.mark.parametrize("order", [1, 2])
def test_pymor(order, mass, dt):
    if order == 1:
        first = system = LTIModel.from_matrices(A, B, C, D, mass, sampling_time=dt)
    else:
        system = SecondOrderModel.from_matrices(mass, -A, SYMMETRIC / 3, B, C, sampling_time=dt)
        first = system.to_lti().with_(sampling_time=dt)
    stepper = None if dt else ImplicitMidpointTimeStepper(100)
    first = first.with_(T=10 if dt else 1, time_stepper=stepper)
    # One at a time, since pyMOR 2025 transposed its arrays.
    theirs = [each.to_numpy().ravel() for each in first.solve(input=U)][:: 1 if dt else 10]
    assert_allclose(run(as_model(system), 0.0).states, theirs, atol=2e-5)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("is_discrete", [False, True])
def test_opinf_with_every_operator(size, is_discrete, random):
    kind = opinf.models.DiscreteModel if is_discrete else opinf.models.ContinuousModel
    states, inputs = random.standard_normal((size, 200)), random.standard_normal((2, 200))
    fitted = kind("cAHGBN").fit(states, random.standard_normal((size, 200)), inputs)
    start = np.linspace(0.5, 1, size)
    if is_discrete:
        theirs = fitted.predict(start, 11, HELD.T)
    else:
        theirs = fitted.predict(start, TIMES, lambda t: U, rtol=1e-9, atol=1e-11)
    ours = run(as_model(fitted, dt=0.1 if is_discrete else None), start)
    assert_allclose(ours.states, theirs.T, atol=2e-5)


def test_a_rom_runs_in_its_reduced_coordinates_and_warns_of_a_shift(random):
    def fit(**parts):
        basis, model = opinf.basis.PODBasis(num_vectors=2), opinf.models.DiscreteModel("AB")
        return opinf.ROM(basis=basis, model=model, **parts).fit([states], inputs=[inputs])

    states, inputs = random.standard_normal((5, 40)), random.standard_normal((2, 40))
    rom = fit()
    ours = run(as_model(rom, dt=0.1), rom.encode(states[:, 0])).states
    assert_allclose(rom.decode(np.asarray(ours).T), rom.predict(states[:, 0], 11, HELD.T))
    with pytest.warns(jaxpod.TrustWarning, match="rom.encode"):
        as_model(fit(transformer=opinf.pre.ShiftScaleTransformer(centering=True)), dt=0.1)


class Doubled(opinf.operators.LinearOperator):
    def apply(self, state, input_=None):
        return 2 * super().apply(state)


LTI, INPUT = LTIModel.from_matrices(A, B, C), opinf.operators.InputOperator(B)


@pytest.mark.parametrize(
    ("system", "dt", "message"),
    [
        (control.tf([1], [1, 1]), None, r"control\.ss"),
        (scipy.signal.lti([1], [1, 1]), None, "to_ss"),
        (control.ss(A, B, C, D, True), None, "how long a step takes"),
        (control.ss(A, B, C, D, None), None, "continuous or discrete"),
        (control.ss(A, B, C, D), 0.1, "continuous time"),
        (control.ss(A, B, C, D, 0.2), 0.1, "sampling time 0.2"),
        (control.nlsys(lambda t, x, u, p: u, states=1, inputs=1), None, "general_model"),
        (LTI.with_(A=LTI.A * ProjectionParameterFunctional("k")), None, "parameters k"),
        (LTI.with_(A=LTI.A * ProjectionParameterFunctional("t")), None, "parameters t"),
        (LTIModel.from_matrices(A, B, C, E=np.diag([1.0, 0]), sampling_time=1), None, "singular"),
        (LinearDelayModel(LTI.A, (LTI.A,), (1.0,), LTI.B, LTI.C), None, "LinearDelayModel"),
        (opinf.models.ContinuousModel("AB"), None, "fit first"),
        (opinf.models.ContinuousModel([opinf.operators.LinearOperator(A)]), None, "no input"),
        (opinf.models.ContinuousModel([Doubled(A), INPUT]), None, "Doubled"),
        (opinf.models.InterpContinuousModel("AB"), None, "evaluate"),
        ((A, B), None, "linear_model"),
    ],
)
def test_what_cannot_be_kept_is_refused(system, dt, message):
    with pytest.raises(ValueError, match=message):
        as_model(system, dt=dt)


def test_importing_jaxpod_imports_none_of_them():
    code = "import sys, jaxpod; print({'control', 'pymor', 'opinf'} & set(sys.modules))"
    assert python("-c", code).strip() == "set()"


@pytree
class FadingGain:
    dt: float
    size, inputs, actuators, remembers, like = 2, 2, 2, False, None

    def __call__(self, y, t, previous=None):
        return -jnp.tanh(y) / (1 + t)


class Averager:
    """Output feedback on a running mean of one reading."""

    _readings, _law = 1, SimpleNamespace(actuators=2, dt=np.float32(0.1))

    def start(self):
        return {"mean": jnp.ones(1), "gains": jnp.array([[0.2, -0.4]])}

    def step(self, memory, reading):
        mean = (memory["mean"] + reading) / 2
        return {"mean": mean, "gains": 0.9 * memory["gains"]}, memory["gains"][0] * mean


def closed_loop(block, output):
    plant = control.ss(A, B, output, 0, 0.1)
    whole = control.interconnect([plant, block], inplist=[], outlist=["u[0]", "u[1]"])
    start = np.concatenate([START, np.zeros(block.nstates)])
    return control.input_output_response(whole, TIMES, 0, start).outputs.T[:10]


def test_a_controller_closes_the_loop_in_python_control():
    controller = jaxpod.Controller(FadingGain(0.1))
    block = as_iosystem(controller, name="law")
    assert (block.name, block.dt, block.nstates) == ("law", 0.1, 0)
    y = START
    for t, u in zip(TIMES, closed_loop(block, np.eye(2)), strict=False):
        assert_allclose(u, controller(y, t))
        y = A @ y + B @ u
    with pytest.raises(ValueError, match="batched"):
        as_iosystem(jaxpod.Controller(FadingGain(np.ones(3))))
    with pytest.raises(ValueError, match="a Controller or a Loop"):
        as_iosystem(np.tanh)


def test_a_loop_starts_from_the_zero_state_and_keeps_its_memory():
    loop = Averager()
    block, y, memory = as_iosystem(loop), START, loop.start()
    assert block.dt == 0.1
    for u in closed_loop(block, C):
        memory, expected = loop.step(memory, C @ y)
        assert_allclose(u, expected)
        y = A @ y + B @ u


def test_a_law_with_a_delay_keeps_its_controls_in_a_diagram():
    law = jaxpod.load(ROOT / "tests" / "data" / "format6.npz").controller
    system, (delay, dt) = jaxpod.as_iosystem(law), (law._law.delay, float(law._law.dt))
    states, previous = np.array([0.3, 0.1, 0.5, 0.2]), np.tile(law._law.moves.before, (delay, 1))
    found = control.input_output_response(system, dt * np.arange(4), states).outputs
    for k, y in enumerate(states):
        previous = np.vstack([previous[1:], law([y], k * dt, previous)])
        assert found[k] == pytest.approx(previous[-1, 0])
