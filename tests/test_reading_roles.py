"""No variable that could change what a system means is left unused in silence."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reading import Y0, A, B, C, E, assert_is_the_system, full, refused

import jaxpod
from jaxpod import TrustWarning, read_system

SPRINGS = {"M": np.eye(2), "D": 0.2 * np.eye(2), "K": np.diag([4.0, 9]), "B": [1.0, 2]}


@pytest.fixture
def read(tmp_path):
    def read(variables, names=None, initial=None):
        is_sparse = any(map(scipy.sparse.issparse, variables.values()))
        path = tmp_path / ("s.mat" if is_sparse else "s.npz")
        scipy.io.savemat(path, variables) if is_sparse else np.savez(path, **variables)
        return read_system(path, names=names, initial=initial)

    return read


def poles(model):
    parts = model.matrices()
    return np.linalg.eigvals(np.linalg.solve(full(parts["mass"]), full(parts["A"])))


@pytest.mark.parametrize("mass", [{"mass": E}, {"Mass_Matrix": E}, {"M": np.diag(E)}])
def test_a_mass_matrix_by_its_other_names(mass, read):
    model, initial, output = system = read({"A": A, "B": B, "C": C, "y0": Y0} | mass)
    assert_is_the_system(system)
    assert model is system.model and initial is system.initial and output is system.output
    assert re.search(rf"mass +{next(iter(mass))} ", system.description)


def test_naming_a_picks_its_family(read):
    parts = {"A": A, "B": B, "E": E, "C": C, "y0": Y0}
    both = {f"{k}/{name}": value * k for name, value in parts.items() for k in (1, 2)}
    with refused("1/A and 2/A could each be A"):
        read(both)
    assert_is_the_system(read(both, {"A": "1/A"}))


def test_b_c_and_d_may_be_transposed(read):
    inputs, outputs = np.arange(6.0).reshape(3, 2), np.arange(12.0).reshape(4, 3)
    system = read({"A": A, "B": inputs.T, "C": outputs.T, "D": (outputs @ inputs).T})
    np.testing.assert_array_equal(system.model.matrices()["B"], inputs)
    np.testing.assert_array_equal(system.output, outputs)
    np.testing.assert_array_equal(system.feedthrough, outputs @ inputs)


@pytest.mark.parametrize(("D", "expected"), [(5, [[5]]), (0, [[0], [0]]), ([1, 2], [[1], [2]])])
def test_a_feedthrough(D, expected, read):
    for spell in str.upper, str.lower:
        parts = {"A": A, "B": B, "C": np.ones((len(expected), 3)), "D": D}
        system = read({spell(name): value for name, value in parts.items()})
        np.testing.assert_array_equal(system.feedthrough, expected)


@pytest.mark.parametrize("E", [np.eye(2), np.diag([2.0, 4]), np.array([[2.0, 1], [1, 3]])])
def test_a_sampled_system(E, read):
    parts = {"A": E @ np.diag([0.9, 0.8]), "B": E @ [1, 0], "E": E}
    model = read(parts | {"Ts": 0.1}).model
    problem = jaxpod.Problem(model, 1.0, 0.2, 2, jaxpod.Interval(-1, 1))
    np.testing.assert_allclose(jaxpod.simulate(problem, np.zeros((2, 1))).states[2], [0.81, 0.64])
    np.testing.assert_allclose(jaxpod.simulate(problem, np.ones((2, 1))).states[1], [1.9, 0.8])
    assert model.dt == 0.1 and read(parts | {"Ts": 0}).model.dt is None


@pytest.mark.parametrize(
    ("extra", "meaning", "names"),
    [
        ({"W": E}, "mass matrix", {"E": None}),
        ({"E": E, "M_lumped": 2 * E}, "mass matrix", {"E": "E"}),
        ({"mass": 2.0}, "mass matrix", {"E": None}),
        ({"MM": np.array(None)}, "mass matrix.*pickled", {"E": None}),
        ({"dt": 0.1}, "sampling time", {"Ts": None}),
        ({"K": E}, "stiffness", {"K": None}),
        ({"M": E, "D": E}, "damping", {"damping": None}),
        ({"C": C, "D": np.ones((2, 2))}, "feedthrough", {"feedthrough": None}),
        ({"D": [0, 2]}, "Dirichlet", {"D": None}),
        ({"E": E, "N": E}, "further term", {"N": None}),
        ({"H": np.ones((3, 9))}, "further term", {"H": None}),
        ({"f": Y0}, "forcing", {"f": None}),
        ({"tau": 0.5}, "delay", {"tau": None}),
        ({"B2": 2 * B}, "input matrix", {"B": "B"}),
    ],
)
def test_a_doubtful_variable_is_named_with_a_remedy_that_works(extra, meaning, names, read):
    with pytest.warns(TrustWarning) as caught:
        read({"A": A, "B": B} | extra)
    (message,) = (str(each.message) for each in caught)
    assert re.search(f"{list(extra)[-1]} is not used, but may be .*{meaning}", message)
    assert f"names={names}" in message
    assert list(extra)[-1] in read({"A": A, "B": B} | extra, names).description.splitlines()[-1]


def test_harmless_variables_are_only_listed(read):
    extra = {"K": -A, "R": np.triu(E + 1), "m": 3, "k": 2, "x": Y0, "f": 0 * Y0, "dt": 0}
    assert "K (3×3), R (3×3), m (one number)" in read({"A": A, "B": B} | extra).description


@pytest.mark.parametrize(
    ("variables", "names", "message"),
    [
        ({"A": A, "B": B}, ["A"], "names must map roles to names"),
        ({"A": A, "B": B}, {"A": 1}, "names must map roles to names"),
        ({"A": A, "B": B}, {"Z": "A"}, "Unknown role 'Z'"),
        ({"A": A, "B": B}, {"Z": None}, "Unknown role or variable 'Z'"),
        ({"A": A, "B": B}, {"damping": "A"}, "no place beside A"),
        ({"A": A, "B": np.ones((2, 4))}, None, "needs 3 rows"),
        ({"A": A, "B": B, "Ts": -1}, None, "Ts must be one sampling time"),
        ({"A": A, "B": B, "Ts": 1, "Ad": E}, None, "A seems to be continuous"),
        (SPRINGS | {"Ts": 1}, None, "K seems to be continuous"),
        ({"M": E, "K": E, "B": B}, None, "A=-K.*K=K"),
        ({"M": E, "K": E, "C": E, "B": B}, {"K": "K"}, "C could be the damping or the output"),
    ],
)
def test_what_cannot_be_decided_is_refused(variables, names, message, read):
    with refused(message):
        read(variables, names)


def test_a_second_order_system(read):
    system = read(SPRINGS | {"Cp": [1, 0], "Cv": [0, 3], "x0": [1, 1], "v0": [0, 2]})
    np.testing.assert_allclose(np.sort(abs(poles(system.model))), [2, 2, 3, 3])
    np.testing.assert_allclose(poles(system.model).real, -0.1)
    np.testing.assert_array_equal(system.model.matrices()["B"], [[0], [0], [1], [2]])
    np.testing.assert_array_equal(system.output, [[1, 0, 0, 3]])
    assert system.model.norm(system.initial) ** 2 == pytest.approx(4 + 9 + 2**2)
    np.testing.assert_array_equal(read(SPRINGS, initial=[1, 2]).initial, [1, 2, 0, 0])
    np.testing.assert_array_equal(read(SPRINGS, initial=[1, 2, 3, 4]).initial, [1, 2, 3, 4])


def test_second_order_systems_with_other_names_no_damping_or_no_energy(read):
    parts = {"M": 4 * np.eye(2), "K": SPRINGS["K"], "B": [1, 2]}
    undamped = read(parts, {"K": "K"}).model
    np.testing.assert_allclose(np.sort(poles(undamped).imag), [-1.5, -1, 1, 1.5])
    for name in "C", "E":
        damped = read(parts | {name: np.eye(2)}, {"damping": name}).model
        np.testing.assert_allclose(poles(damped).real, -1 / 8)
    floating = read(SPRINGS | {"K": [[1, -1], [-1, 1]]})
    assert floating.model.norm(np.ones(4)) == 2 and "Euclidean" in floating.description


@pytest.fixture
def rod():
    skfem = pytest.importorskip("skfem")
    from skfem.models import laplace, mass, unit_load

    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 41)), skfem.ElementLineP1())
    K, M, load = (form.assemble(basis) for form in (laplace, mass, unit_load))
    load[[0, 40]] = 0

    def enforce(matrix, **options):
        return skfem.enforce(matrix, D=basis.get_dofs(), **options)

    return K, M, {"B": load, "C": load, "y0": np.sin(np.pi * basis.doflocs[0])}, enforce


@pytest.mark.parametrize("way", ["identity rows", "zero mass rows", "rows and columns"])
def test_dirichlet_nodes_as_scikit_fem_leaves_them(way, rod, read):
    K, M, rest, enforce = rod
    K, M = enforce(K), enforce(M, diag=float(way != "zero mass rows"))
    if way == "rows and columns":
        K, M = enforce(K.T.tocsr()), enforce(M.T.tocsr())
    system = read({"K": K, "M": M} | rest, {"A": "-K"})
    assert system.model.norm(system.initial) ** 2 == pytest.approx(0.5, 2e-3)
    assert poles(system.model).real.max() == pytest.approx(-(np.pi**2), 1e-3)
    assert system.kept.tolist() == list(range(1, 40)) and system.output.shape == (1, 39)
    string = read({"K": K, "M": M} | rest, {"K": "K"})
    assert abs(poles(string.model)).min() == pytest.approx(np.pi, 1e-3)
    assert string.initial.shape == (78,)


def test_doubtful_dirichlet_nodes_are_named(rod, read):
    K, M, rest, enforce = rod
    parts = {"A": -enforce(K), "M": enforce(M)} | rest
    assert read(parts, initial=1).initial.shape == read(parts, initial=np.ones(39)).initial.shape
    for change, message in [
        ({"y0": np.ones(41)}, "y0 is up to 1 at the Dirichlet nodes"),
        ({"B": np.ones(41)}, "Rows 0, 40 .* B is not zero there. They are held at zero"),
        ({"B": np.eye(41)[0]}, "Rows 0 .* no node is eliminated"),
        ({"M": M}, "Rows 0, 40 .* may be Dirichlet nodes"),
    ]:
        with pytest.warns(TrustWarning, match=message):
            read(parts | change)
    driven = read(parts | {"M": enforce(M, diag=0.0), "B": np.eye(41)[0]})
    assert driven.model.size == 41  # The input sets an end, through an algebraic equation.


def test_a_state_appended_to_a_mesh_is_no_dirichlet_node(rod, read):
    K, M, rest, _ = rod
    coupled = scipy.sparse.block_array([[-K, rest["B"][:, None]], [None, -np.eye(1)]])
    parts = {"A": coupled, "E": scipy.sparse.block_diag([M, np.eye(1)]), "B": np.eye(42)[5]}
    assert read(parts).model.size == 42
