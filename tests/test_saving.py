import json
import os

import jax
import numpy as np
import pytest
from helpers import ROOT, python
from hypothesis import given
from hypothesis import strategies as st

import jaxpod

FIXTURE = ROOT / "tests" / "data" / "format1.npz"
FIXTURE_NUMBERS = [-0.47032781, 0.083826688]  # The control and the value when it was saved.
FORMAT_2_NUMBERS = [-0.882954452, -0.30621703, 0.0194140369, 0.80934608]
FORMAT_3_NUMBERS = [-0.728270393, 1.02551172, 0.160002144, 0.0184777614]
FORMAT_4_NUMBERS = [-0.084894491, 0.159458076]
FORMAT_5_NUMBERS = [-0.137606978, 0.0161112114, 16, 65.277077]
FORMAT_6_NUMBERS = [1.28848409, 1.07016013, 0.72368567, 0.395101638, 0.036852557]
FORMAT_7_NUMBERS = [0.5, 0.358320521, -0.5, 0.100187416]
FORMAT_8_NUMBERS = [0.3140724, 0.44557696, 0.660450843, 0.381163901]


@pytest.mark.long
def test_a_new_process_gives_the_same_control(problem, controller, tmp_path):
    jaxpod.save(controller, path := tmp_path / "law.npz")
    code = f"import jaxpod, numpy; print(jaxpod.load({str(path)!r})(numpy.full(49, 0.01), 1.0)[0])"
    alike = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "XLA_FLAGS": os.getenv("XLA_FLAGS", "")}
    found = python("-c", code, JAX_ENABLE_X64="1", **alike)
    assert float(found) == controller(np.full(49, 0.01), 1.0)[0]
    assert repr(jaxpod.load(path)) == repr(controller)


def test_format_1_still_opens():
    controller = jaxpod.load(FIXTURE)
    y = np.linspace(0.1, 0.5, 6)
    np.testing.assert_allclose(
        [*controller(y, 0.3), controller.value(y, 0.3)], FIXTURE_NUMBERS, 1e-6
    )
    assert controller.report.converged


def test_nothing_is_lost_by_accident(controller, tmp_path, monkeypatch):
    (path := tmp_path / "law.npz").write_text("precious")
    with pytest.raises(ValueError, match="overwrite=True"):
        jaxpod.save(controller, path)

    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        jaxpod.save(controller, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "precious"


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(share, tmp_path):
    whole = FIXTURE.read_bytes()
    (path := tmp_path / "cut.npz").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="is truncated, damaged"):
        jaxpod.load(path)


def test_a_newer_or_incomplete_file_is_refused(tmp_path):
    with np.load(FIXTURE) as archive:
        arrays = dict(archive)
    newer = json.dumps(json.loads(arrays["header"].item()) | {"version": 999})
    np.savez(path := tmp_path / "law.npz", **arrays | {"header": newer})
    with pytest.raises(ValueError, match="Upgrade jaxpod"):
        jaxpod.load(path)
    del arrays["correction/coefficients"]
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="is truncated, damaged"):
        jaxpod.load(path)


DAMAGE = {
    "value/table has shape": lambda a: {"value/table": a["value/table"][:2]},
    "value/quadratic has shape": lambda a: {
        k: a[k][:2] for k in ("value/table", "value/quadratic")
    },
    "value/table holds NaN": lambda a: {"value/table": np.nan * a["value/table"]},
    "frames/axes holds NaN or infinity": lambda a: {"frames/axes": a["frames/axes"] + np.inf},
    "names a window that is not there": lambda a: {"frames/window": a["frames/window"] + 99},
    "time step is not positive": lambda a: {"time/step": -a["time/step"]},
    "bounds are reversed": lambda a: {"interval/lower": a["interval/upper"] + 1},
    "frames/modes holds complex": lambda a: {"frames/modes": a["frames/modes"] + 0j},
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_file_that_does_not_fit_its_format_is_refused(cause, tmp_path):
    with np.load(FIXTURE) as archive:
        np.savez(path := tmp_path.parent / "law.npz", **dict(archive) | DAMAGE[cause](archive))
    with pytest.raises(ValueError, match=cause):
        jaxpod.load(path)


@given(
    st.sampled_from([f"format{n}" for n in (1, 2, 3, 4, 5, 6, 8)]),
    st.integers(0, 1000),
    st.booleans(),
)
def test_any_entry_cut_short_or_left_out_is_refused(tmp_path_factory, fixture, index, is_cut):
    with np.load(FIXTURE.with_stem(fixture)) as archive:
        arrays = dict(archive)
    # The lengths of the others are free.
    names = [k for k, v in arrays.items() if v.ndim and not k.startswith(("report", "family"))]
    name = names[index % len(names)]
    arrays[name] = arrays[name][:-1]
    path = tmp_path_factory.mktemp("saved") / "law.npz"
    np.savez(path, **{k: v for k, v in arrays.items() if is_cut or k != name})
    with pytest.raises(ValueError, match="is truncated, damaged"):
        jaxpod.load(path)


def test_format_2_still_opens():
    loop, y = jaxpod.load(FIXTURE.with_stem("format2")), np.array([0.3, -0.2])
    memory, _ = loop.step(loop.start(), [0.2])
    memory, u = loop.step(memory, [0.25])
    law = loop.controller.aim(0.1)
    numbers = [*u, *law(y, 0.3), law.value(y, 0.3), loop.report.cost_with_sensors]
    np.testing.assert_allclose(numbers, FORMAT_2_NUMBERS, 1e-6)


def test_format_3_still_opens():
    loop, y = jaxpod.load(FIXTURE.with_stem("format3")), np.array([0.3, -0.2])
    memory, _ = loop.step(loop.start(), [0.2])
    memory, u = loop.step(memory, [0.25])
    law = loop.controller.at([0.8]).aim(0.1)
    numbers = [*u, *loop.parameters(memory), *law(y, 0.3, [0.1]), law.value(y, 0.3)]
    np.testing.assert_allclose(numbers, FORMAT_3_NUMBERS, 1e-5)


def test_format_4_still_opens():
    loop = jaxpod.load(FIXTURE.with_stem("format4"))
    _, controls = jax.lax.scan(
        loop.step, loop.start(), np.array([[0.2, 0.1], [0.1, 0.05], [0.02, 0]])
    )
    numbers = [*controls[-1], loop.controller.value(np.full(9, 0.3), 0.0)]
    np.testing.assert_allclose(numbers, FORMAT_4_NUMBERS, 1e-6)


def test_a_single_precision_file_loads_in_double(problem, controller, tmp_path):
    jaxpod.save(controller, path := tmp_path / "law.npz")
    with np.load(path) as archive:
        single = {k: np.float32(v) if v.dtype == float else v for k, v in archive.items()}
    np.savez(path, **single)
    cost = jaxpod.simulate(problem, jaxpod.retune(jaxpod.load(path), problem)).cost
    assert cost == pytest.approx(controller.report.achieved_cost, rel=1e-4)


def test_another_archive_is_not_called_damaged(tmp_path):
    np.savez(tmp_path / "run.npz", states=[1])
    with pytest.raises(ValueError, match="not a saved controller: it holds states"):
        jaxpod.load(tmp_path / "run.npz")


def test_format_5_still_opens():
    law, y = jaxpod.load(FIXTURE.with_stem("format5")), np.full(520, 0.01)
    numbers = [*law(y, 0.3), law.value(y, 0.3), law.report.full_starts, law.report.lqr_cost]
    np.testing.assert_allclose(numbers, FORMAT_5_NUMBERS, 1e-6)


def test_format_6_still_opens():
    """It has a guard, a delay, a preview and sensors."""
    saved = jaxpod.load(FIXTURE.with_stem("format6"))
    loop = saved.aim([[0.7], [0.8], [0.85]])
    _, controls = jax.lax.scan(loop.step, loop.start(), np.array([[0.1], [0.1], [0.08]]))
    numbers = [*controls[:, 0], loop.controller.value([0.3], 0.25), saved.report.gap]
    np.testing.assert_allclose(numbers, FORMAT_6_NUMBERS, 1e-6)


def test_format_7_still_opens():
    """It has a complex state and a field of controls."""
    law, y = jaxpod.load(FIXTURE.with_stem("format7")), {"z": 0.3 - 0.4j}
    np.testing.assert_allclose([*law(y, 0.3)[::500], law.value(y, 0.3)], FORMAT_7_NUMBERS, 1e-6)


def test_format_8_still_opens():
    """It has unequal delays, a limit that moves, and an offset-free filter."""
    loop = jaxpod.load(FIXTURE.with_stem("format8")).at([0.65])
    readings = np.array([[0.1, 0.1], [0.45, 0.15], [0.66, 0.2], [0.7, 0.3]])
    memory, controls = jax.lax.scan(loop.step, loop.start(), readings)
    np.testing.assert_allclose([*controls[-1], *loop.estimate(memory)], FORMAT_8_NUMBERS, 1e-6)
