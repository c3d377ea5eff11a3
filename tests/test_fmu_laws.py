"""Laws as FMUs, run by FMPy beside Python."""

import shutil
import subprocess
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from helpers import ROOT, approx
from in_c import STRICT, needs_compiler

import jaxpod
from jaxpod._cli import main
from jaxpod._laws.region import RegionLaw

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore::jaxpod.TrustWarning")]


def saved_laws():
    for path in sorted((ROOT / "tests" / "data").glob("*format*.npz")):
        if isinstance(jaxpod.load(path)._law, RegionLaw):
            yield pytest.param(path, id=path.stem)


LAWS = list(saved_laws())


class Instance:
    def __init__(self, folder, start=0.0):
        description = fmpy.read_model_description(folder)
        self.fmu, self.time = fmpy.instantiate_fmu(folder, description), start
        self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        variables = description.modelVariables
        self.outputs = [x.valueReference for x in variables if x.causality == "output"]

    def tell(self, values):
        self.fmu.setReal(range(len(values)), list(values))
        return np.array(self.fmu.getReal(self.outputs))

    def step(self, length):
        self.fmu.doStep(self.time, length)
        self.time += length
        return np.array(self.fmu.getReal(self.outputs))


def in_python(law, seen, points):
    """Give each step's control, where each of the `points` is a window."""
    own, is_loop = law._law, isinstance(law, jaxpod.Loop)
    memory = law.start() if is_loop else own.first_previous if own.remembers else None
    for k, (y, window) in enumerate(zip(seen, points, strict=True)):
        moved, window = law, window if own.ahead else window[0]
        if own.spline and own.spline.targets:
            moved = moved.aim(window[..., : own.spline.targets])
        if own.spline and own.spline.parameters:
            moved = moved.at(window[..., own.spline.targets :])
        if is_loop:
            memory, u = moved.step(memory, y)
        else:
            u = moved(y, k * float(own.dt), memory)
            memory = (
                memory
                if memory is None
                else np.append(memory, u)[len(u) :].reshape(np.shape(memory))
            )
        yield np.asarray(u)


@pytest.mark.parametrize("path", LAWS)
def test_an_fmu_is_valid_and_follows_python_whatever_its_steps(path, tmp_path, random):
    """Some of the laws were solved in float32, and C orders their sums differently."""
    law = jaxpod.load(path)
    jaxpod.export(law, tmp_path / "law.fmu")
    assert not validate_fmu(str(tmp_path / "law.fmu"))
    folder, own = fmpy.extract(tmp_path / "law.fmu", tmp_path / "law"), law._law
    subprocess.run(
        ["cc", "-std=c99", *STRICT, "-fsyntax-only", "jaxpod_law_fmi.c"],
        cwd=tmp_path / "law" / "sources",
        check=True,
    )
    size, point = (
        getattr(law, "_readings", own.size),
        np.zeros(0) if own.point is None else own.point,
    )
    seen = 0.1 * random.normal(size=(6, size))
    points = np.array(point) + 0.01 * random.normal(size=(6, 1 + own.ahead, len(point)))
    whole, halved, dt = Instance(folder), Instance(folder, 3.0), float(own.dt)
    for y, window, u in zip(seen, points, in_python(law, seen, points), strict=True):
        wanted, inputs = approx(u, abs=1e-4), np.append(y, window)
        assert whole.tell(inputs) == wanted and whole.step(dt) == wanted
        halved.tell(2 * inputs)
        assert halved.tell(inputs) == wanted and halved.step(dt / 2) == wanted
        assert halved.tell(3 * inputs) == wanted and halved.step(dt / 2) == wanted


def test_names_stay_text(tmp_path):
    law, path = (
        jaxpod.load(saved := LAWS[0].values[0]),
        tmp_path / "3 löws * <&>.fmu",
    )
    names = [f'"/><x a="${i}*/\\ é &amp;' for i in range(getattr(law, "_readings", law._law.size))]
    assert not main(["export", str(saved), str(path), "--inputs", *names])
    found = fmpy.read_model_description(path)
    assert [x.name for x in found.modelVariables][: len(names)] == names
    assert found.modelName == path.stem and len(fmpy.simulate_fmu(path, stop_time=1.0))
    for wrong in names * 5, [*names[1:], "a\nb"], [*names[1:], "u[0]"]:
        with pytest.raises(ValueError, match="name"):
            jaxpod.export(law, tmp_path / "other.fmu", inputs=wrong)


def test_with_no_compiler_the_sources_are_still_written(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    with pytest.warns(jaxpod.TrustWarning, match="only its sources"):
        jaxpod.export(jaxpod.load(LAWS[0].values[0]), tmp_path / "law.fmu")
    assert fmpy.supported_platforms(tmp_path / "law.fmu") == ["c-code"]
    assert "sources/jaxpod_law.h" in zipfile.ZipFile(tmp_path / "law.fmu").namelist()
