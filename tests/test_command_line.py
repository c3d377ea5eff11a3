import json

import numpy as np
import pytest
import scipy.io
from helpers import python

import jaxpod
from jaxpod._cli import main

SETTINGS = ["--horizon", "3", "--steps", "75", "--bounds", "-1e0", "1", "--control-weight", "0.1"]


@pytest.fixture
def file(problem, tmp_path):
    parts = problem.model.matrices()
    scipy.io.savemat(path := tmp_path / "system.mat", {"A": parts["A"], "B": parts["B"]})
    return str(path)


def test_a_case_prints_its_rivals_and_writes_its_results(controller, tmp_path, capsys):
    assert main(["run", "local-actuator", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("no control", "LQR", "open-loop optimum", "0.4597"))
    assert np.load(tmp_path / "run.npz")["states"].shape == (76, 49)
    assert (tmp_path / "overview.png").stat().st_size > 20_000
    assert jaxpod.load(tmp_path / "controller.npz").report.converged


@pytest.mark.long
def test_a_file_gives_json_and_fills_the_cache(problem, file, tmp_path, monkeypatch):
    np.savetxt(initial := tmp_path / "y0.csv", problem.initial)
    options = "--initial", initial, "--json", "--cache", "--no-baselines"
    monkeypatch.delenv("JAXPOD_CACHE")
    output = python("-m", "jaxpod", "run", file, *SETTINGS, *options, XDG_CACHE_HOME=str(tmp_path))
    summary = json.loads(output)
    # Without the weight Δx = 0.1, and with ten times R, the costs are ten times the case's.
    assert (summary["cost"], summary["uncontrolled_cost"]) == pytest.approx((4.597, 11.006), 1e-3)
    assert np.shape(summary["controls"]) == (75, 1) and any((tmp_path / "jaxpod").iterdir())


@pytest.mark.long
def test_a_feedthrough_is_in_the_cost_and_the_roles_are_printed(tmp_path, capsys):
    np.savez(path := tmp_path / "s.npz", A=-np.eye(2), B=[1, 0], C=[1, 0], D=5, x=[0, 1])
    words = ["run", str(path), "--horizon", "1", "--steps", "10", "--bounds", "-1", "1"]
    words += ["--control-weight", "0.01", "--initial", "1", "--outputs", "--no-baselines"]
    assert main([*words, "--json"]) == 0
    printed, remarks = capsys.readouterr()
    summary = json.loads(printed)
    assert summary["cost"] < 0.01 and summary["uncontrolled_cost"] == pytest.approx(0.4323, 1e-3)
    assert "feedthrough       D (one number)" in remarks and "not used          x (2)" in remarks
    assert main(words) == 0 and capsys.readouterr().out.startswith(remarks)


@pytest.mark.filterwarnings("default::jaxpod.TrustWarning")
def test_a_doubt_about_a_file_waits_until_the_problem_stands(tmp_path, capsys):
    np.savez(path := tmp_path / "s.npz", A=-np.eye(2), B=[1, 0], dt=0.1)
    assert main(["run", str(path), *SETTINGS]) == 1
    assert capsys.readouterr().err.count("\n") == 1
    assert main(["run", str(path), *SETTINGS, "--initial", "1", "--no-baselines"]) == 0
    assert "dt is not used, but may be a sampling time" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nonsense"], "neither a file nor a case"),
        (["tracking", "--steps", "3"], "only for a file"),
        (["tracking", "--rank", "9"], "rank must be"),
        (["bistable", "--rank", "2"], "only for --method tube"),
        (["tracking", "--method", "tube", "--starts", "FILE"], "only for --method region"),
        (["tracking", "--starts", "FILE"], "one named starts"),
        (["FILE", *SETTINGS, "--initial", "1", "--sensors", "0.1"], "--sensors needs a C"),
        (["tracking", "--out", "FILE"], "Cannot write"),
        (["FILE", "--initial", "1"], "--horizon, --steps"),
        (["FILE", *SETTINGS], "--initial"),
        (["FILE", *SETTINGS, "--initial", "-1e-1", "--outputs"], "needs a C"),
        (["FILE", *SETTINGS, "--names", "A=K"], "Found: A (49×49), B (49×1)"),
    ],
)
def test_a_mistake_is_one_line(words, message, file, capsys):
    assert main(["run", *(file if word == "FILE" else word for word in words)]) == 1
    printed, complaint = capsys.readouterr()
    assert not printed and complaint.count("\n") == 1 and message in complaint
