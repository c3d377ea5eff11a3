import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jaxpod
from jaxpod import plots


def test_the_overview_draws_the_run_and_the_report(problem, controller):
    run = jaxpod.simulate(problem, controller)
    state, controls, spectrum, value = plots.overview(problem, controller, run).axes[:4]
    np.testing.assert_array_equal(state.collections[0].get_array(), run.states)
    np.testing.assert_array_equal(controls.patches[0].get_data().values, run.controls[:, 0])
    assert len(spectrum.get_legend().texts) == len(controller.report.captured)
    assert (
        value.collections[0].zmin
        < controller.value(run.states[37], 1.5)
        < value.collections[0].zmax
    )
    plt.close("all")


def test_a_rectangle_is_drawn_the_right_way_up_and_animates(tmp_path):
    model = jaxpod.advection_diffusion(((0, 2), (0, 1)), 0.25, 0.1)
    problem = jaxpod.Problem(model, model.nodes[0], 1.0, 3, jaxpod.Interval(0, 1))
    run = jaxpod.simulate(problem, 0.0)
    picture = plots.state(problem, run, time=0).collections[0].get_array()
    np.testing.assert_allclose(picture, np.tile(np.arange(1, 8) / 4, (3, 1)))
    plots.animate(problem, run).save(tmp_path / "run.gif", writer="pillow")
    with Image.open(tmp_path / "run.gif") as animation:
        assert animation.n_frames == 4
    plt.close("all")


def test_progress_is_shown_only_when_asked_or_watched(problem, capsys):
    jaxpod.solve(problem)
    assert not capsys.readouterr().err
    jaxpod.solve(problem, progress=True)
    assert "passes" in capsys.readouterr().err
