"""The cylinder wake at Re = 100, beside the reference figures. It fails if one is 2% off.

    python scripts/wake_reference.py [--mesh FILE] [--save STATES.npz]

The Strouhal number and the largest drag are the middles of Schäfer and Turek's bounds (1996). The
steady drag and the eigenvalue were computed on the finer mesh of Rabault and others (2019).
"""

import argparse
import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxpod

REFERENCE = {
    "steady drag coefficient": 2.938,
    "growth rate": 0.255,
    "frequency of the unstable mode": 1.737,
    "Strouhal number": 0.3,
    "largest drag coefficient": 3.23,
}


def unstable_mode(model: jaxpod.Model) -> tuple[complex, np.ndarray]:
    """The eigenvalue nearest the shedding's, and its mode, by shift and invert."""
    parts, shift = model.matrices(), 0.3 + 1.7j
    A, M, G = parts["A"], parts["mass"], parts["constraint"]
    saddle = scipy.sparse.block_array([[A - shift * M, G.T], [G, None]], format="csc")
    solve = scipy.sparse.linalg.splu(saddle).solve
    inverse = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda y: solve(np.pad(M @ y, (0, G.shape[0])))[: model.size], dtype=complex
    )
    (value,), modes = scipy.sparse.linalg.eigs(inverse, 1, v0=parts["B"][:, 0] + 0j)
    return shift + 1 / value, modes[:, 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", help="a mesh of your own")
    parser.add_argument("--save", help="keep some states of the run in this file")
    arguments = parser.parse_args()
    wake = jaxpod.cylinder_wake(100, mesh=arguments.mesh)
    eigenvalue, mode = unstable_mode(wake)

    start = 0.1 * mode.real / np.asarray(wake.norm(mode.real))
    jets = jaxpod.Interval(-0.088, 0.088)
    problem = jaxpod.Problem(wake, start, 50.0, 200, jets, jaxpod.Quadratic(100.0))
    began = time.process_time()
    run = jaxpod.simulate(problem, 0.0)
    times, states = np.asarray(run.times), np.asarray(run.states)
    print(f"{wake}: simulate took {time.process_time() - began:.0f} s of CPU time")

    is_late = times >= 36
    t, lift = times[is_late], np.asarray(wake.lift(states[is_late]))
    rises = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    crossings = t[rises] - lift[rises] * np.diff(t)[rises] / np.diff(lift)[rises]
    found = [
        float(wake.drag(np.zeros(wake.size))),
        eigenvalue.real,
        eigenvalue.imag,
        1 / np.diff(crossings).mean(),
        float(wake.drag(states[is_late]).max()),
    ]
    errors = np.array(found) / list(REFERENCE.values()) - 1
    print(f"{'':32}{'found':>8}{'reference':>11}{'error':>8}")
    for (name, reference), value, error in zip(REFERENCE.items(), found, errors, strict=True):
        print(f"{name:32}{value:8.4f}{reference:11.3f}{error:8.1%}")
    print(f"On the limit cycle, the mean ‖y‖² is {np.mean(wake.norm(states[is_late]) ** 2):.1f},")
    print(f"and the largest lift coefficient is {lift.max():.2f}.")
    if arguments.save:
        kept = (times % 2 == 0) | (times >= 46)
        np.savez(arguments.save, times=times[kept], states=states[kept])
    if abs(errors).max() > 0.02:
        raise SystemExit("A figure is more than 2% off.")


if __name__ == "__main__":
    main()
