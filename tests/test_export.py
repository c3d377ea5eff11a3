"""The C code, compiled strictly, against the Python that it came from."""

import subprocess

import jax
import numpy as np
import pytest
from helpers import ROOT
from in_c import Exported, needs_compiler

import jaxpod

pytestmark = needs_compiler


def decisions(code, states, times):
    return np.array([code.call("control", y, t) for y, t in zip(states, times, strict=True)])


@pytest.mark.parametrize(
    "controls", [None, jaxpod.Finite([[-4.0], [0], [1]]), jaxpod.Interval([-np.inf], [0.5])]
)
def test_the_law_agrees_with_python(controls, loop, unseen, tmp_path):
    law = loop.controller._law
    controller = jaxpod.Controller(law.with_controls(controls or law.controls))
    library, times = Exported(controller, tmp_path), [-1, 0, 0.15, 0.7, 1.33, 2.95, 3, 1e30]
    expected = [controller(y, float(t)) for y, t in zip(unseen / 3, times, strict=True)]
    np.testing.assert_allclose(decisions(library, unseen / 3, times), expected, atol=1e-9)
    assert np.isnan(decisions(library, np.nan * unseen[:1], [0])).all()


@pytest.mark.parametrize("delay", [0, 2])
def test_the_loop_agrees_with_python_through_gaps_and_past_its_end(delay, bistable, loop, tmp_path):
    loop = loop.with_sensors(jaxpod.Sensors(loop.sensors.C, 0.05, delay))
    readings = np.tile(jaxpod.simulate(bistable, loop).readings, (2, 1))[:70]
    readings[60:], readings[5:9, 1] = readings[59], np.nan
    controls = Exported(loop, tmp_path).run(readings)
    np.testing.assert_allclose(
        controls, jax.lax.scan(loop.step, loop.start(), readings)[1], atol=1e-7
    )


def test_an_aimed_law_with_no_end_needs_no_library_and_no_globals(tmp_path):
    loop = jaxpod.load(ROOT / "tests" / "data" / "format2.npz").aim(0.2)
    y = np.array([[0.3, -0.1]])
    np.testing.assert_allclose(
        decisions(Exported(loop, tmp_path), y, [7.0]), [loop.controller(y[0], 7.0)], atol=1e-9
    )
    subprocess.run(
        ["cc", "-std=c99", "-O1", "-fno-stack-protector", "-c", "law.c"], cwd=tmp_path, check=True
    )
    symbols = subprocess.run(["nm", "law.o"], cwd=tmp_path, capture_output=True, text=True).stdout
    kinds = {
        line.split()[-2] for line in symbols.splitlines() if " mem" not in line.replace("_", "")
    }
    assert kinds <= set("tTrRs")


@pytest.mark.parametrize("name", ["2law.c", "my-law.c", "int.c", "law.txt", "läw.c"])
def test_a_name_that_is_no_identifier_is_refused(name, loop, tmp_path):
    with pytest.raises(ValueError, match="must be a C identifier"):
        jaxpod.export(loop, tmp_path / name)


def test_neither_file_is_written_if_one_cannot_be(loop, tmp_path):
    (tmp_path / "law.h").write_text("precious")
    with pytest.raises(ValueError, match="overwrite=True"):
        jaxpod.export(loop, tmp_path / "law.c")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("law.h", "precious")]
