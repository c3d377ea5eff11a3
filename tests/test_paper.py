import dataclasses
import json

import numpy as np
import pytest
from helpers import python

import jaxpod
from jaxpod import paper


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    printed = python("-m", "jaxpod", "reproduce", "--out", folder)
    assert "published" in printed and len(list(folder.glob("figure[1-6].png"))) == 6
    return json.loads((folder / "results.json").read_text())


@pytest.mark.long
def test_table_1(results):
    for norm, lqr, hjb in ("l1", 0.0221, 0.0204), ("l2", 0.0172, 0.0171):
        assert results["test2"]["pod_lqr"][norm] == pytest.approx(lqr, rel=0.1)
        assert results["test2"]["pod_hjb"][norm] <= 1.25 * hjb


@pytest.mark.long
def test_the_advection_tests(results):
    assert results["test3"]["windows"] == [0, 0.744, 1.496, 3]
    assert results["test3"]["l2_error"] <= 0.0761
    for test in results["test3"], results["test4"]:
        assert test["residual"] < test["residual_one_basis"]
        assert test["l2_error"] < test["l2_error_one_basis"]


@pytest.mark.xfail(strict=True, reason="Even the optimal control misses it: see docs/paper.md.")
@pytest.mark.long
def test_the_published_error_of_test_4(results):
    assert results["test4"]["l2_error"] <= 0.09


@pytest.mark.long
def test_the_default_method_costs_no_more(results):
    for name in "test1", "test2", "test3", "test4":
        assert results[name]["default"]["cost"] <= results[name]["cost"]


@pytest.mark.long
def test_adaptive_rank_3_beats_fixed_rank_5(results):
    errors = results["example"]
    assert (errors["rank_3"], errors["rank_5"]) == pytest.approx((0.36, 0.093), rel=0.03)
    assert errors["adaptive_rank_3"] < 0.013


def test_the_other_readings_of_the_windows():
    problem, method = paper.setup("test3")
    forward = paper.windows(problem, dataclasses.replace(method, windows="forward"))
    np.testing.assert_allclose(forward, [0, 0.744, 2.328, 3])
    assert len(paper.windows(problem, dataclasses.replace(method, energy="squared"))) < 4


def test_the_reduced_model_is_the_galerkin_projection():
    problem, method = paper.setup("test3")
    run = paper.simulate_reduced(problem, 1.0, dataclasses.replace(method, windows="single"))
    modes = np.linalg.svd(jaxpod.simulate(problem, 0.0).states)[2][:4]
    A, w = problem.model.matrices()["A"], modes @ problem.initial
    for _ in range(375):
        before, w = w @ modes, w + 0.008 * modes @ (A @ (w @ modes) + 1)
    np.testing.assert_allclose(run.states[-1], w @ modes, atol=1e-9)
    defect = (w @ modes - before) / 0.008 - A @ before - 1
    assert paper.residual(problem, run)[-1] == pytest.approx(np.sqrt(0.1 * defect @ defect))


@pytest.mark.filterwarnings("ignore::jaxpod.TrustWarning")
@pytest.mark.long
def test_a_carried_value_looks_past_its_window(problem, tmp_path):
    method = jaxpod.AllaFalcone(
        nodes=9, stride=3, windows=np.linspace(0, 3, 26), rank=2, guess=-1.0
    )
    separate = jaxpod.solve(problem, method)
    carried = jaxpod.solve(problem, dataclasses.replace(method, carry_value=True))
    y = problem.initial
    assert carried.value(y, 0.0) > 2 * separate.value(y, 0.0)
    jaxpod.save(separate, tmp_path / "law")
    again = jaxpod.retune(jaxpod.load(tmp_path / "law"), problem)
    assert again.value(y, 0.0) == pytest.approx(separate.value(y, 0.0))
