"""A coarse cylinder wake, and Navier-Stokes files."""

import dataclasses
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import jaxpod
from jaxpod import Interval, Problem, Quadratic, plots, point_sensors, simulate
from jaxpod._cli import main
from jaxpod._pdes.flows.channel import own_mesh
from jaxpod._reduction import projectors

JETS = Interval(-0.088, 0.088)


@pytest.fixture(scope="module")
def wake():
    """Schäfer and Turek's steady case."""
    return jaxpod.cylinder_wake(20, resolution=0.4)


@pytest.fixture(scope="module")
def blown(wake):
    problem = Problem(wake, 0.0, 1.0, 4, JETS, Quadratic(100.0))
    return problem, simulate(problem, 0.05)


def test_the_steady_drag_is_schaefer_and_tureks(wake):
    assert wake.drag(np.zeros(wake.size)) == pytest.approx(5.58, rel=0.02)


def test_the_input_is_the_flux_of_the_jets(wake, blown):
    """On this mesh each jet is one level edge."""
    x, y = np.linspace(-0.5, 0.5, 101) * np.sin(np.radians(5)), np.asarray(blown[1].states[-1])
    for height in np.array([-0.5, 0.5]) * np.cos(np.radians(5)):
        upward = (point_sensors(wake, np.c_[x, height + 0 * x]) @ y)[101:]
        assert np.trapezoid(upward, x) == pytest.approx(0.05, rel=2e-3)
    assert abs(wake.matrices()["constraint"] @ y).max() < 1e-14


def test_f_is_the_convection_and_probes_read_a_quadratic_field_exactly(wake):
    def field(x, y):
        return jnp.stack([x * y, 1 + x - y**2])

    x, y = wake.nodes[:, : wake.size // 2]
    state, place = field(x, y).ravel(), np.array([3.3, 0.4])
    np.testing.assert_allclose(point_sensors(wake, place) @ state, field(*place))
    slopes = jax.jit(jax.jacfwd(lambda place: point_sensors(wake, place) @ state))(place)
    np.testing.assert_allclose(slopes, [[0.4, 3.3], [1, -0.8]])

    # Against a linear field, far from the walls, y · ∇y is linear too.
    state, carried = np.append(x + y, 2 - y), np.append(x + 2, y - 2)
    is_inside = np.tile((abs(x - 5) < 2) & (abs(y) < 0.5), 2)
    found, exact = wake._f(state, None, None), -wake.matrices()["mass"] @ carried
    np.testing.assert_allclose(found[is_inside], exact[is_inside], atol=1e-12)


def test_a_mesh_file_in_other_units_gives_the_same_flow(wake, tmp_path):
    import meshio

    points, triangles = own_mesh(0.4)
    moved = np.pad(points / 10 + 0.2, ((0, 1), (0, 1)))  # with a node that no triangle uses
    cells = [("line", triangles[:3, :2]), ("triangle", triangles)]
    meshio.write_points_cells(tmp_path / "own.msh", moved, cells, file_format="gmsh22")
    other = jaxpod.cylinder_wake(20, mesh=tmp_path / "own.msh")
    np.testing.assert_allclose(other.steady, wake.steady, atol=1e-8)


def test_the_vorticity_of_the_inflow_is_drawn(wake, blown, tmp_path):
    """Upstream the flow is 6 h (1 − h), with h = (y + 2) / 4.1. Check it at the walls."""
    ax = plots.state(*blown, time=0)
    (x, y), curl = wake._points, ax.collections[0].get_array()
    exact = -6 * (1 - 2 * (y + 2) / 4.1) / 4.1
    is_corner = (x == -2) & (abs(y - 0.05) > 2)
    np.testing.assert_allclose(curl[is_corner], exact[is_corner], rtol=0.05)
    animation = plots.animate(*blown)
    animation.save(tmp_path / "wake.gif", writer="pillow", dpi=20)
    assert abs(animation._fig.axes[0].collections[0].get_array() - curl).max() > 0.1


def test_mistakes_about_the_wake_are_named(wake, tmp_path):
    with pytest.raises(ValueError, match="outside the fluid"):
        point_sensors(wake, [0.1, 0.1])
    with pytest.raises(ValueError, match="one round hole"):
        jaxpod.cylinder_wake(mesh=([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]))
    (tmp_path / "bad.msh").write_text("$MeshFormat\n2.2 0 8\n")
    with pytest.raises(ValueError, match="no three-node triangles"):
        jaxpod.cylinder_wake(mesh=tmp_path / "bad.msh")


def flow_file(size, random):
    """With every quirk: H has n² columns, J a spare row and noise, and Cp the pressure."""
    ring = sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size)
    J = sp.csr_array(sp.eye_array(size) - ring)[:3]
    J = sp.vstack([J, -J.sum(axis=0)[None]], "csc") + 1e-16 * sp.eye_array(4, size, k=4)
    rows = np.arange(size)
    H = sp.csc_array((np.full(size, 0.3), (rows, rows * size + np.roll(rows, 1))), (size, size**2))
    fv, diffused, convected, stokes = 0.3 * random.standard_normal((4, size, 1))
    return {
        "M": sp.diags_array(1 + rows / size),
        "A": 30 * sp.eye_array(size) - 5 * (ring + ring.T),
        "L1": 0.2 * ring,
        "L2": -0.1 * ring.T,
        "H": H,
        "J": J,
        "B": sp.eye_array(size, 2, k=-2),
        "fv": fv,
        "fv_diff": diffused,
        "fv_conv": convected,
        "fp": np.zeros((4, 1)),
        "fp_div": J @ stokes,
        "v_ss_stokes": stokes,
        "Cv": sp.eye_array(3, size),
        "Cp": np.ones((1, 4)),
        "info": "text",
    }


def test_a_navier_stokes_file_runs_as_its_equation_says(random, tmp_path):
    parts = flow_file(8, random)
    scipy.io.savemat(tmp_path / "flow.mat", parts)
    system = jaxpod.read_system(tmp_path / "flow.mat", reynolds=20)
    M, A, L1, L2, H, J, B = (parts[k].toarray() for k in ["M", "A", "L1", "L2", "H", "J", "B"])
    N, u = scipy.linalg.null_space(J), np.array([0.5, -1])
    forcing = B @ u + np.ravel(parts["fv"] + parts["fv_diff"] / 20 + parts["fv_conv"])

    def rate(t, v):
        force = forcing - (A / 20 + L1 + L2) @ v - H @ np.kron(v, v)
        return N @ np.linalg.solve(N.T @ M @ N, N.T @ force)

    exact = scipy.integrate.solve_ivp(rate, (0, 1), parts["v_ss_stokes"][:, 0], rtol=1e-9).y[:, -1]
    run = simulate(Problem(system.model, system.initial, 1.0, 5, Interval(-1, 1)), u)
    np.testing.assert_allclose(system.steady + run.states[-1], exact, atol=1e-5)
    np.testing.assert_array_equal(system.output, np.eye(3, 8))


def test_a_quadratic_term_may_have_millions_of_columns(random, tmp_path):
    scipy.io.savemat(tmp_path / "flow.mat", flow_file(1500, random), do_compression=True)
    with pytest.warns(jaxpod.TrustWarning, match="--reynolds"):
        model = jaxpod.read_system(tmp_path / "flow.mat").model
    y = random.standard_normal(1500)
    assert model._is_sparse
    np.testing.assert_allclose(model._f(y, None, None), -0.3 * y * np.roll(y, 1))


@pytest.mark.long
@pytest.mark.optimised(0)
def test_the_command_line_controls_a_navier_stokes_file(random, tmp_path, capsys):
    scipy.io.savemat(tmp_path / "flow.mat", flow_file(8, random))
    flags = "--reynolds 20 --horizon 1 --steps 10 --bounds -1 1 --control-weight 0.1 --json"
    assert main(["run", str(tmp_path / "flow.mat"), "--initial", "1", *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["cost"] == pytest.approx(found["open_loop_cost"], rel=2e-3)
    assert found["cost"] < 0.99 * found["uncontrolled_cost"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxpod.TrustWarning")  # So few modes are warned of.
def test_feedback_stops_the_shedding_behind_a_cylinder(monkeypatch):
    quicker = functools.partial(projectors.FromRuns, most_renewals=1, trials=2)
    monkeypatch.setattr(projectors, "FromRuns", quicker)
    wake = jaxpod.cylinder_wake(100, resolution=0.4)
    problem = Problem(wake, 0.0, 40.0, 160, JETS, Quadratic(100.0), substeps=8, infinite=True)
    run = jax.jit(lambda law, start: simulate(problem, law, start).states)
    states = np.asarray(run(0.08 * np.eye(160, 1), problem.initial))
    shedding = dataclasses.replace(problem, initial=states[-2])
    controller = jaxpod.solve(shedding, jaxpod.Region(states[:-2:2], modes=32))
    assert "closed-loop runs; f: its exact tensor" in controller.report.reduction
    assert controller.report.slowest_rate < 0
    assert wake.norm(run(controller, states[-1])[-1]) ** 2 < 0.01 * wake.norm(states[-1]) ** 2


@pytest.mark.parametrize("names", [["Arob", "Brob"], ["Abc"], ["Bwall"]])
def test_a_flows_further_terms_are_not_dropped_in_silence(names, random, tmp_path):
    more = {name: sp.eye_array(8, 8 if name[0] == "A" else 1) for name in names}
    scipy.io.savemat(tmp_path / "flow.mat", flow_file(8, random) | more)
    with pytest.warns(jaxpod.TrustWarning, match=f"{', '.join(names)} not used"):
        jaxpod.read_system(tmp_path / "flow.mat", reynolds=20)
    jaxpod.read_system(tmp_path / "flow.mat", reynolds=20, names=dict.fromkeys(names))
