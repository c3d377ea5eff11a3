import json

import numpy as np
import pytest
from helpers import ROOT, python

import jaxpod

FIXTURE = ROOT / "tests" / "data" / "format1.npz"
FIXTURE_NUMBERS = [-0.47032781, 0.083826688]  # The control and the value when it was saved.


def test_a_new_process_gives_the_same_control(problem, controller, tmp_path):
    jaxpod.save(controller, path := tmp_path / "law.npz")
    code = f"import jaxpod, numpy; print(jaxpod.load({str(path)!r})(numpy.full(49, 0.01), 1.0)[0])"
    assert float(python("-c", code, JAX_ENABLE_X64="1")) == controller(np.full(49, 0.01), 1.0)[0]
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
    with pytest.raises(ValueError, match="truncated"):
        jaxpod.load(path)


def test_a_newer_or_incomplete_file_is_refused(tmp_path):
    with np.load(FIXTURE) as archive:
        arrays = dict(archive)
    newer = json.dumps(json.loads(arrays["header"].item()) | {"version": 2})
    np.savez(path := tmp_path / "law.npz", **arrays | {"header": newer})
    with pytest.raises(ValueError, match="Upgrade jaxpod"):
        jaxpod.load(path)
    del arrays["correction/coefficients"]
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="damaged"):
        jaxpod.load(path)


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
