"""FMUs as plants: both versions and both interfaces, on executors, and from the command line."""

import concurrent.futures
import gc
import inspect
import os
import re
import subprocess
import tempfile
import warnings
import zipfile

import cloudpickle
import fmpy
import numpy as np
import pytest
from helpers import ROOT, approx
from in_c import needs_compiler

import jaxpod
from jaxpod import Interval, Problem, Quadratic, as_simulator
from jaxpod._cli import main

pytestmark = needs_compiler
VARIABLES = [
    ("level", 'causality="output" initial="exact"', 'start="1"'),
    ("der(level)", "", 'derivative="{first}"'),
    ("valve", 'causality="input"', 'start="0"'),
    ("drain", 'causality="parameter" variability="fixed"', 'start="1"'),
]
SECOND = """<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="1"
numberOfEventIndicators="1"><{interface} modelIdentifier="tank"/>
<ModelVariables>{variables}</ModelVariables><ModelStructure><Outputs><Unknown index="1"/></Outputs>
<Derivatives><Unknown index="2"/></Derivatives></ModelStructure></fmiModelDescription>"""
THIRD = """<fmiModelDescription fmiVersion="3.0" modelName="tank" instantiationToken="1">
<{interface} modelIdentifier="tank"/><ModelVariables>{variables}</ModelVariables><ModelStructure>
<Output valueReference="0"/><ContinuousStateDerivative valueReference="1"/>
<EventIndicator valueReference="0"/></ModelStructure></fmiModelDescription>"""


def tank(folder, version=2, interface="CoSimulation", platform=None):
    # FMPy looks for every function of the standard. Those that the tank lacks do nothing.
    names = set(
        re.findall(rf"fmi{version}[A-Z]\w+", inspect.getsource(getattr(fmpy, f"fmi{version}")))
    )
    stubs = folder / "stubs.c"
    stubs.write_text("".join(f"__attribute__((weak)) int {x}(void) {{ return 0; }}" for x in names))
    options = [stubs, f"-DVERSION={version}", "-shared", "-fPIC", "-o", folder / "tank.so"]
    subprocess.run(["cc", ROOT / "tests" / "data" / "plant.c", *options], check=True)
    form = '<ScalarVariable name="{}" valueReference="{}" {}><Real {}/></ScalarVariable>'
    form = form if version == 2 else '<Float64 name="{}" valueReference="{}" {} {}/>'
    variables = "".join(form.format(x[0], i, *x[1:]) for i, x in enumerate(VARIABLES))
    parts = {"interface": interface, "variables": variables.format(first=3 - version)}
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(folder / "tank.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", (SECOND if version == 2 else THIRD).format(**parts))
        suffix = ".dll" if platform == "win64" else fmpy.sharedLibraryExtension
        fmu.write(folder / "tank.so", f"binaries/{platform}/tank{suffix}")
    return folder / "tank.fmu"


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_run_follows_the_closed_form_through_events_to_its_end(version, interface, tmp_path):
    plant = as_simulator(tank(tmp_path, version, interface), 0.5, starts={"drain": 2, "level": 3})
    assert plant.reset(0) == approx([3]) and plant.inputs == 1
    assert plant.step([4.0]) == approx([2 + np.exp(-1)], rel=1e-4)
    plant.reset(1)
    spills = np.log(7 / 5) / 2
    assert plant.step([20.0]) == approx([10 - 10 * np.exp(2 * spills - 1)], rel=1e-3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [plant.step([-100.0]) for _ in range(3)][1:] == [None, None]
    assert len(caught) == (interface == "CoSimulation")  # It fails, where the other terminates.


def test_copies_share_nothing_and_leave_nothing(tmp_path, monkeypatch):
    path, scratch = tank(tmp_path), tmp_path / "scratch"
    monkeypatch.setattr(tempfile, "tempdir", str(scratch.mkdir() or scratch))
    starts, here = {"level": [1, 2, 3], "drain": [1, 2, 3]}, os.getcwd()
    plant = as_simulator(path, 0.1, ["level", "drain"], outputs="der(level)", starts=starts)
    first = plant.reset(0)
    path.unlink()
    copy = cloudpickle.loads(cloudpickle.dumps(plant))
    assert {tuple(copy.reset(seed)) for seed in range(12)} == {(1, 1), (2, 2), (3, 3)}
    copy.step([1.0])
    assert plant.read() == approx([-first.prod()]) and len(list(scratch.iterdir())) == 2
    del plant, copy
    gc.collect()
    assert not list(scratch.iterdir()) and os.getcwd() == here


@pytest.mark.parametrize(
    "options, message",
    [
        ({"inputs": ["valv"]}, "the FMU has valve; 'valv' is none"),
        ({"inputs": ["drain"]}, "the FMU has valve; 'drain' is none"),
        ({"outputs": ["height"]}, r"level, der\(level\), valve, drain; 'height'"),
        ({"starts": {"der(level)": 1}}, "For starts"),
        ({"starts": {"level": [1, 2], "drain": [1, 2, 3]}}, "as many of each"),
    ],
)
def test_a_wrong_name_lists_the_right_ones(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        as_simulator(tank(tmp_path), 0.1, **options)


def test_a_file_that_cannot_run_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"no binary for .* only: win64"):
        as_simulator(path := tank(tmp_path, platform="win64"), 0.1)
    path.write_bytes(tank(tmp_path).read_bytes()[:900])
    with pytest.raises(ValueError, match="truncated, damaged, or not an FMU"):
        as_simulator(path, 0.1)


def check_is_optimal(law):
    model = jaxpod.sampled_model(([[np.exp(-0.1)]], [1 - np.exp(-0.1)]), dt=0.1)
    problem = Problem(model, 0.0, 1.0, 10, Interval(-1, 1), Quadratic(0.1, target=0.5))
    assert jaxpod.assess(problem, law, [[-0.7], [1.5]]).gap < 2e-3


@pytest.mark.long
def test_a_law_is_learnt_on_threads_and_from_the_command_line(tmp_path, random):
    path, starts = tank(tmp_path, 3, "ModelExchange"), {"level": random.uniform(-1, 2, 64)}
    settings = 1.0, 10, Interval(-1, 1), Quadratic(0.1, target=0.5), 200
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        check_is_optimal(
            jaxpod.learn(as_simulator(path, 0.1, starts=starts), *settings, executor=pool)
        )
    flags = "--horizon 1 --steps 10 --bounds -1 1 --control-weight 0.1 --target 0.5 --budget 200"
    saved = str(tmp_path / "law.npz")
    assert not main(["learn", str(path), saved, *flags.split(), "--start", "level", "-1", "2"])
    check_is_optimal(jaxpod.load(saved))
