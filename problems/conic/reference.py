"""Solutions and gradients of regular conic programs to rounding error, from code that shares nothing with didiff.

Clarabel gives a start. With s = G x + h, and R(s, y) = 0 saying that s and y are complementary members of a cone and
its dual, Newton's method then solves F(x, y) = (P x + q - G'y, R(s, y)) = 0 by SciPy's sparse LU. The gradient of w.x
in q is the first part of -J^-T (w, 0), where J is the Jacobian of F.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from problems.conic import clarabel_form
from problems.conic.form import Cone, Conic
from problems.qp.reference import Reference
from problems.qp.workloads import scatter

MAX_STEPS = 20
LAST_STEP = 1e-10  # Convergence is quadratic, so only rounding is left after a step this small.
LONG_ROW = 100  # Rows with more entries are scaled down, so that pivoting leaves them for last and nothing fills in.


def _residual(cone: Cone, s: jax.Array, y: jax.Array) -> jax.Array:
    """R is s less the projection of s - y. For the exponential cone, it covers only the part where b and c are > 0."""
    v = s - y
    match cone.kind:
        case "zero":
            return s
        case "nonnegative":
            return jnp.where(v > 0, y, s)
        case "second_order":
            length = jnp.linalg.norm(v[1:])
            low, high = jax.nn.relu(v[0] - length), jax.nn.relu(v[0] + length)
            return s - jnp.append(high + low, (high - low) * v[1:] / length) / 2
        case "semidefinite":
            values, vectors = jnp.linalg.eigh(v.reshape(cone.order, cone.order))
            Y = y.reshape(vectors.shape)  # `eigh` does not see its skew part, which must vanish.
            return s + (Y - Y.T - (vectors * jax.nn.relu(values)[None]) @ vectors.T).ravel()
        case "exponential":
            room, slope = jax.value_and_grad(lambda s: s[1] * jnp.log(s[2] / s[1]) - s[0])(s)
            return jnp.append(jnp.where(room > -y[0], -y[0], room), (y + y[0] * slope)[1:])
    raise ValueError(f"there is no reference for the {cone.kind} cone")


@functools.partial(jax.jit, static_argnums=0)
def _linearised(cone: Cone, s: jax.Array, y: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    residual = functools.partial(_residual, cone)
    return jax.vmap(residual)(s, y), jax.vmap(jax.jacfwd(residual, (0, 1)))(s, y)


def _complementarity(program: Conic, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, sparse.spmatrix]:
    """R, and its Jacobian in (x, y)."""
    values, in_x, in_y = [], [], []
    ends = np.cumsum([len(rows.offset) for rows in program.rows])
    for (cone, matrix, offset), part in zip(program.rows, np.split(y, ends[:-1]), strict=True):
        s = (matrix @ x + offset).reshape(-1, cone.size)
        value, (by_s, by_y) = jax.device_get(_linearised(cone, s, part.reshape(s.shape)))
        values.append(value.ravel())
        in_x.append(scatter(by_s) @ matrix)
        in_y.append(scatter(by_y))
    return np.concatenate(values), sparse.hstack([sparse.vstack(in_x), sparse.block_diag(in_y)])


def solve(program: Conic, w: np.ndarray) -> Reference:
    """x and the gradient of w.x in q, both flat. JAX must be in double precision."""
    n = len(program.q)
    start = clarabel_form.solve(clarabel_form.standard(program), tol=1e-11)
    packing = sparse.block_diag([clarabel_form.packing(rows) for rows in program.rows])
    point = np.r_[start.x, packing.T @ np.array(start.z)]
    P = sparse.csr_matrix((n, n)) if program.P is None else program.P
    stationarity = sparse.hstack([P, *(-rows.matrix.T for rows in program.rows)], format="csr")
    for _ in range(MAX_STEPS):
        residual, slope = _complementarity(program, point[:n], point[n:])
        J = sparse.vstack([stationarity, slope], format="csr")
        scale = np.where(J.getnnz(axis=1) > LONG_ROW, 2.0**-40, 1.0)
        factors = splu((sparse.diags(scale) @ J).tocsc())
        step = factors.solve(scale * np.r_[stationarity @ point + program.q, residual])
        point -= step
        if np.abs(step).max() <= LAST_STEP * np.abs(point).max():
            break
    else:
        raise RuntimeError(f"Newton's method had not converged after {MAX_STEPS} steps")
    rhs = np.r_[-np.ravel(w), np.zeros(len(point) - n)]
    adjoint = scale * factors.solve(rhs, trans="T")
    adjoint += scale * factors.solve(rhs - J.T @ adjoint, trans="T")
    return Reference(point[:n], adjoint[:n])
