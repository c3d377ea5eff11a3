"""The Navier-Stokes files of Behr, Benner and Heiland (arXiv:1707.08711).

They hold M v' + (A / Re + L1 + L2) v + H (v ⊗ v) − Jᵀp = B u + fv + fv_diff / Re + fv_conv, with
J v = fp + fp_div. The model is of the departure from the steady flow, in which no forcing is left.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._base.tree import Array, pytree, static
from .._models.constructors import semilinear_model
from .._pdes.flows.steady import steady_flow
from .building import Built
from .formats.values import Unreadable, Variables, shown
from .names import advice
from .shapes import dense

# The variables that have no role in a linear system, and those that describe the set-up.
TERMS = ["J", "H", "L1", "L2", "fv", "fv_diff", "fv_conv", "fp", "fp_div", "v_ss_stokes"]
PRESSURES = ["Cp", "p_ss_stokes", "p_ss_nse"]


@pytree
class Bilinear:
    """The sum over k of values[k] y[first[k]] y[second[k]], in the entry rows[k]. It is f."""

    values: Array
    rows: Array  # rising
    first: Array
    second: Array
    size: int = static()

    def __call__(self, y: Array) -> Array:
        first, second = (
            jnp.asarray(y).at[each].get(mode="promise_in_bounds")
            for each in (self.first, self.second)
        )
        terms = self.values * first * second
        return jax.ops.segment_sum(terms, self.rows, self.size, indices_are_sorted=True)

    def jacobian(self, y: np.ndarray) -> Any:
        """In SciPy. Times y, it is twice the function."""
        entries = np.append(self.values * y[self.second], self.values * y[self.first])
        places = np.tile(self.rows, 2), np.append(self.first, self.second)
        return scipy.sparse.csr_array((entries, places), shape=(self.size, self.size))


def is_flow(variables: Variables) -> bool:
    return {"M", "A", "J", "H"} <= variables.keys()


def build_flow(
    parts: dict[str, Any], variables: Variables, reynolds: float
) -> tuple[Built, np.ndarray, np.ndarray | None]:
    """The model, the steady flow, and the file's Stokes flow as a state, if it has one."""
    if parts.keys() & {"K", "Ts", "constraint"} or "E" not in parts:
        raise ValueError("A Navier-Stokes system needs its own M, A and J. Leave those names be.")
    size, viscous = len(parts["B"]), scipy.sparse.csr_array(parts["A"]) / reynolds
    G = _matrix(variables, "J", None, size)
    f = _bilinear(-_matrix(variables, "H", size, size**2))
    carried = sum(_matrix(variables, name, size, size) for name in ("L1", "L2"))
    body, diffused, convected, stokes = (
        _vector(variables, name, size) for name in ("fv", "fv_diff", "fv_conv", "v_ss_stokes")
    )
    divergence = _vector(variables, "fp", G.shape[0]) + _vector(variables, "fp_div", G.shape[0])

    def forces(v: np.ndarray, share: float) -> tuple[np.ndarray, Any]:
        quadratic = f.jacobian(v)
        inertia = quadratic @ v / 2 - carried @ v + convected
        rest = body + diffused / reynolds - viscous @ v
        return rest + share * inertia, share * (quadratic - carried) - viscous

    steady = steady_flow(forces, G, divergence)
    if abs(G @ steady - divergence).max() > 1e-6 * (abs(G) @ abs(steady)).max():
        raise ValueError("No flow has J v = fp + fp_div. A closed domain can take no net flux.")
    model = semilinear_model(forces(steady, 1.0)[1], parts["B"], f, parts["E"], constraint=G)
    equation = f"Navier-Stokes at Re = {reynolds:g}, with y the departure from the steady flow"
    built = Built(model, parts.get("C"), equation, "that of M")
    return built, steady, stokes - steady if "v_ss_stokes" in variables else None


def further_terms(unused: Variables, size: int) -> list[str]:
    """Warn of matrices that act on the velocities, such as those of a control on the boundary."""
    shapes: dict[str, Any] = {name: getattr(value, "shape", ()) for name, value in unused.items()}
    names = [name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == size]
    if not (names := [name for name in names if shapes[name][1] > 1 or name.startswith("B")]):
        return []
    return [
        f"{', '.join(names)} not used, but may be part of the equations. For a control on the "
        "boundary by a Robin penalty α, save the file with A + Re Arob / α as A, and Brob / α as "
        f"B. To go without, use {advice(names[0], None)}."
    ]


def _bilinear(H: Any) -> Bilinear:
    """H (y ⊗ y), with the terms yⱼ yₖ and yₖ yⱼ made one."""
    size, H = H.shape[0], H.tocoo()
    first, second = np.sort(np.divmod(H.col.astype(np.int64), size), axis=0)
    H = scipy.sparse.csr_array((H.data, (H.row, first * size + second)), shape=H.shape)
    H.eliminate_zeros()
    H = H.tocoo()
    rows, first, second = np.array([H.row, *np.divmod(H.col, size)], np.uint32)
    return Bilinear(H.data, rows, first, second, size)


def _matrix(variables: Variables, name: str, rows: int | None, columns: int) -> Any:
    """In CSR. One that the file lacks is zero."""
    if (value := _readable(variables, name)) is None:
        return scipy.sparse.csr_array((rows, columns))
    if value.ndim != 2 or value.shape != (rows or value.shape[0], columns):
        raise ValueError(f"{name} is {shown(value.shape)}, but needs {rows or 'k'}×{columns}.")
    matrix = scipy.sparse.csr_array(value)
    matrix.data = dense(name, matrix.data)
    return matrix


def _vector(variables: Variables, name: str, size: int) -> np.ndarray:
    if (value := _readable(variables, name)) is None:
        return np.zeros(size)
    if value.shape not in [(size,), (size, 1), (1, size)]:
        raise ValueError(f"{name} is {shown(value.shape)}, but needs {size} entries.")
    return dense(name, value).ravel()


def _readable(variables: Variables, name: str) -> Any:
    if isinstance(value := variables.get(name), Unreadable):
        raise ValueError(f"{name} is not a matrix that can be read ({value.what}).")
    return value
