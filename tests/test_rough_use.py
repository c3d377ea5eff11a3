"""Overloaded meters, states far out, other steps, and meshes as they are really exported."""

import dataclasses
import functools
import gc
import inspect
import subprocess
from pathlib import Path

import jax
import meshio
import numpy as np
import pytest
from helpers import ROOT
from in_c import Exported, needs_compiler
from test_fading import rod

import jaxpod
from jaxpod import Interval, Problem, Quadratic
from jaxpod._base import compiling
from jaxpod._pdes.flows.channel import own_mesh, users_mesh
from jaxpod._policies.policy import Corrected

DATA = ROOT / "tests" / "data"


@pytest.fixture(scope="module")
def saved():
    return jaxpod.load(DATA / "format4.npz")


@needs_compiler
def test_a_loop_recovers_from_any_one_reading_in_python_and_in_c(saved, tmp_path):
    readings = np.array(jaxpod.simulate(rod(200), saved).readings)
    code, expected = (
        Exported(saved, tmp_path, "float"),
        jax.lax.scan(saved.step, saved.start(), readings)[1],
    )
    for fault in 1e2, -1e4, 1e7, 1e20, -9.9e37:
        readings[5, 0] = fault
        for controls in jax.lax.scan(saved.step, saved.start(), readings)[1], code.run(readings):
            assert np.isfinite(controls).all()
            np.testing.assert_allclose(controls[-1], expected[-1], atol=1e-2)


@needs_compiler
@jax.enable_x64(False)
def test_a_finite_law_is_the_same_however_far_out(tmp_path):
    law = jaxpod.load(DATA / "format4.npz")._law
    blank = [*law.network[:-1], 0 * law.network[-1]]
    law = law.with_controls(jaxpod.Finite([[-1], [0], [1]])).changed(Corrected, network=blank)
    law = jaxpod.Controller(law)
    code = Exported(law, tmp_path, "float")
    for y in -1e3, -1e8, -1e12, 1e12:
        state = np.full(9, y)
        assert law(state, 0.0) == code.call("control", state, 0.0) == -np.sign(y)


def test_a_rate_holds_on_shorter_steps():
    model = jaxpod.linear_model([[0, 1], [-1, 0.2]], [0, 1])
    problem = Problem(model, [2.0, 0], 4.0, 20, Interval(-1, 1, rate=0.5), Quadratic(0.1))
    run = jaxpod.simulate(dataclasses.replace(problem, steps=80), jaxpod.lqr(problem, clip=True))
    assert abs(np.diff(run.controls[:, 0])).max() / 0.05 == pytest.approx(0.5)


def test_a_batch_and_another_loops_memory_are_named(saved):
    with pytest.raises(ValueError, match="another loop's"):
        saved.step(jaxpod.load(DATA / "format2.npz").start(), [0.0, 0.0])
    with pytest.raises(ValueError, match="batch of laws"):
        jaxpod.retune(jax.tree.map(lambda x: x[None], saved.controller), rod())


@pytest.mark.parametrize("name", ["stdint", "features", "Math"])
def test_a_system_headers_name_is_refused(name, saved, tmp_path):
    with pytest.raises(ValueError, match="system header"):
        jaxpod.export(saved, tmp_path / f"{name}.c")


def test_no_cell_of_a_mesh_is_dropped_or_counted_twice(tmp_path):
    points, triangles = own_mesh(0.4)
    first = triangles[np.linalg.norm(points[triangles].mean(axis=1) - [5, 0], axis=1).argmin()]
    pair = np.isin(triangles, first[:2]).sum(axis=1) == 2
    (other,) = [each for each in triangles[pair] if first[2] not in each]
    quad = [[first[0], *np.setdiff1d(other, first), first[1], first[2]]]
    rest = triangles[~pair]

    def area(*cells):
        meshio.write_points_cells(tmp_path / "own.vtk", np.c_[points, 0 * points[:, 0]], cells)
        mesh = users_mesh(tmp_path / "own.vtk")
        corners = mesh.points[mesh.triangles]
        return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum()

    whole = pytest.approx(area(("triangle", triangles)), rel=1e-12)
    assert area(("triangle", np.vstack([triangles, triangles[:50, ::-1]]))) == whole
    assert area(("triangle", rest), ("quad", quad)) == whole
    with pytest.raises(ValueError, match="triangle6"):
        area(("triangle", rest), ("triangle6", [[*first, *other]]))


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="It counts memory maps.")
def test_the_programs_of_a_long_sweep_are_let_go(monkeypatch, request):
    gc.freeze()  # so that each collection looks only at what is new
    request.addfinalizer(gc.unfreeze)
    few = functools.lru_cache(3)(inspect.unwrap(compiling._executable))
    monkeypatch.setattr(compiling, "_executable", few)
    maps = []
    for power in range(13):
        model = jaxpod.semilinear_model([[-1]], [1], lambda y, power=power: -(y ** (power + 2)))
        jaxpod.simulate(Problem(model, 1.0, 1.0, 2, Interval(-1, 1), scheme="euler"), 0.0)
        gc.collect()
        maps.append(Path("/proc/self/maps").read_text().count("\n"))
    assert maps[12] - maps[4] < 2 * (maps[2] - maps[1])


@pytest.mark.parametrize("units", [1e-12, 1.0, 1e9])
def test_a_circuits_index_does_not_depend_on_units(units):
    """Capacitors in a loop with a source, and inductors in series, have index two."""
    scales = np.array([1e-6, 1, 1e5, 1e-3, 1e8])
    E = np.diag([2e-15, 0, 1e-9, 3e-7, 0])
    A = np.array(
        [
            [-1e-3, 1, -1, 0, 0],
            [1, 0, 0, 0, 0],
            [1, 0, -50, 0, -1],
            [0, 0, 0, 0, 1],
            [0, 0, 1, -1, 0],
        ]
    )
    jaxpod.linear_model(A * scales, [0, 0, 1, 0, 0], units * E * scales, np.eye(5))
    with pytest.raises(ValueError, match="index three"):
        jaxpod.linear_model(np.eye(3) * scales[:3], [0, 0, 1], units * np.eye(3, k=1), np.eye(3))


@needs_compiler
def test_the_filters_stack_is_as_the_manual_says(saved, tmp_path):
    jaxpod.export(saved, tmp_path / "law.c")
    subprocess.run(["cc", "-O2", "-fstack-usage", "-c", "law.c"], cwd=tmp_path, check=True)
    used = sum(int(line.split()[-2]) for line in (tmp_path / "law.su").read_text().splitlines())
    assert 24 * saved._law.modes**2 < used < 24 * saved._law.modes**2 + 10_000
