"""A law's C code as an FMU for co-simulation, in FMI 2.0, which the most tools read."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from .._base import checks
from .._files.paths import writing
from .._laws.controller import Controller
from .._laws.loop import Loop
from .._laws.region import RegionLaw
from .parts import filled
from .source import texts

_BINARIES = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib")}


class Ports(NamedTuple):
    """Users' names go only into the XML. The C code knows a variable by its index."""

    inputs: list[str]
    outputs: list[str]
    first_points: np.ndarray  # the start values of the inputs that follow the state or readings

    @classmethod
    def of(cls, controller: Controller | Loop, inputs: Any, outputs: Any) -> "Ports":
        law, is_loop = controller._law, isinstance(controller, Loop)
        assert isinstance(law, RegionLaw)
        seen = _numbered("reading", controller._readings) if is_loop else _numbered("y", law.size)  # type: ignore[union-attr]
        points, first = [], np.zeros(0)
        if (spline := law.spline) is not None:
            points = _numbered("target", spline.targets) + _numbered("p", spline.parameters)
            first = np.array(law.point, float)
        if isinstance(controller, Loop) and len(law.parameters):
            first[-len(law.parameters) :][~np.asarray(controller._filter.is_told, bool)] = np.nan
        names = _renamed("inputs", inputs, seen + points, {len(seen), len(seen + points)})
        steps = range(1, 1 + law.ahead * bool(law.preview and law.preview.size))
        coming = [f"{name}+{k}" for k in steps for name in names[len(seen) :]]
        acting = _renamed("outputs", outputs, _numbered("u", law.actuators), {law.actuators})
        if len({*names, *coming, *acting}) < len(names + coming + acting):
            raise ValueError("Two of the FMU's variables share a name. Give each its own.")
        return cls(names + coming, acting, np.append(first, np.full(len(coming), np.nan)))

    @property
    def seen(self) -> int:
        return len(self.inputs) - len(self.first_points)


def write_fmu(
    controller: Controller | Loop, path: Path, overwrite: bool, precision: str, ports: Ports
) -> None:
    name = "jaxpod_" + re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    code, header = texts(controller, name, precision)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, code + str(ports))}}}"
    wrapper = _wrapper(controller, ports, name, precision, guid)
    sources = {f"{name}.c": code, f"{name}_fmi.c": wrapper, f"{name}.h": header}
    title = "".join(filter(str.isprintable, path.stem))
    description = _description(ports, title, name, guid, float(str(controller._law.dt)))
    with writing(path, overwrite) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as fmu:
        entries = {f"sources/{each}": text.encode() for each, text in sources.items()}
        entries |= {"modelDescription.xml": description, **_binary(name, sources)}
        for each, content in entries.items():
            fmu.writestr(each, content)


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}[{i}]" for i in range(count)]


def _renamed(role: str, given: Any, own: list[str], counts: set[int]) -> list[str]:
    if given is None:
        return own
    checks.instance(role, given, Iterable, "a list of names")
    names = [given] if isinstance(given, str) else list(given)
    is_text = all(isinstance(each, str) and each.strip() and each.isprintable() for each in names)
    if len(names) not in counts or not is_text:
        raise ValueError(
            f"{role} needs {' or '.join(map(str, sorted(counts)))} names, for {own[0]} to "
            f"{own[-1]}, each a line of printable text. It is {names}."
        )
    return names + own[len(names) :]


def _wrapper(controller: Controller | Loop, ports: Ports, name: str, real: str, guid: str) -> str:
    law = controller._law
    assert isinstance(law, RegionLaw)
    points = 0 if law.point is None else len(law.point)
    is_ahead = len(ports.first_points) > points
    previous = np.ravel(law.first_previous) if law.remembers else np.zeros(law.actuators)
    fields = {
        "name": name,
        "NAME": name.upper(),
        "real": real,
        "guid": guid,
        "loop": int(isinstance(controller, Loop)),
        "seen": ports.seen,
        "points": points,
        "given": len(ports.inputs),
        "coming": int(is_ahead),
        "held": len(previous),
        "variant": "_ahead" if is_ahead else "_at" * bool(points),
        "arguments": "self->previous, " * law.remembers + "points, " * bool(points),
        "first_points": _listed([*ports.first_points, 0.0]),  # C has no empty array.
        "first_previous": _listed(previous),
    }
    return filled("fmu.c.in", fields)


def _listed(numbers: Iterable[float]) -> str:
    return ", ".join(str(float(each)).replace("nan", "(double)NAN") for each in numbers)


def _description(ports: Ports, title: str, name: str, guid: str, dt: float) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription", fmiVersion="2.0", modelName=title, guid=guid, generationTool="jaxpod"
    )
    abilities = "canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate"
    flags = dict.fromkeys([*abilities, "canNotUseMemoryManagementFunctions"], "true")
    files = add(add(root, "CoSimulation", flags, modelIdentifier=name), "SourceFiles")
    for each in name, f"{name}_fmi":
        add(files, "File", name=f"{each}.c")
    add(root, "DefaultExperiment", startTime="0", stepSize=str(dt))
    variables, starts = add(root, "ModelVariables"), [0.0] * ports.seen + list(ports.first_points)
    for index, each in enumerate(ports.inputs + ports.outputs):
        own = {"name": each, "valueReference": str(index), "causality": "output"}
        start = {}
        if index < len(starts):
            own["causality"], start["start"] = "input", str(starts[index]).replace("nan", "NaN")
        add(add(variables, "ScalarVariable", own), "Real", start)
    structure = add(root, "ModelStructure")
    for part in add(structure, "Outputs"), add(structure, "InitialUnknowns"):
        for index in range(len(starts), len(variables)):
            add(part, "Unknown", index=str(index + 1))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _binary(name: str, sources: dict[str, str]) -> dict[str, bytes]:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(compiler[0]):
        checks.warn(
            f"There is no C compiler named {compiler[0]}, so the FMU has only its sources. Set CC, "
            "or let the tool that imports it compile them."
        )
        return {}
    system, suffix = _BINARIES.get(sys.platform, ("linux", ".so"))
    with tempfile.TemporaryDirectory() as folder:
        for each, text in sources.items():
            Path(folder, each).write_text(text)
        options = "-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"
        command = [*compiler, *options, "-o", name + suffix, f"{name}.c", f"{name}_fmi.c"]
        if (done := subprocess.run(command, cwd=folder, capture_output=True, text=True)).returncode:
            raise ValueError(
                f"The C compiler, {compiler[0]}, failed: {done.stderr[-500:]} Set CC to another."
            )
        bits = 64 if sys.maxsize > 2**32 else 32
        return {f"binaries/{system}{bits}/{name}{suffix}": Path(folder, name + suffix).read_bytes()}
