"""The paper's equations in plain NumPy, one block at a time, and the graphs to try them on. No code is shared."""

import numpy as np


def from_edges(count, edges):
    """`eq_rows` for blocks on the vertices of a graph, with one row for each edge."""
    touched = [[row for row, edge in enumerate(edges) if block in edge] for block in range(count)]
    width = max(map(len, touched))
    return np.array([rows + [-1] * (width - len(rows)) for rows in touched])


def grid(side):
    across = [(i, i + 1) for i in range(side**2) if (i + 1) % side]
    return from_edges(side**2, across + [(i, i + side) for i in range(side**2 - side)])


GRAPHS = {
    "chain": from_edges(13, [(i, i + 1) for i in range(12)]),
    "ring": from_edges(11, [(i, (i + 1) % 11) for i in range(11)]),
    "tree": from_edges(15, [(i, (i - 1) // 2) for i in range(1, 15)]),
    "grid": grid(5),
}


def neighbourhood(touched, k, omega):
    """V_k^omega: the rows within 2 omega + 1 edges of block k. `touched` lists the rows of each block."""
    rows = set(touched[k]) - {-1}
    for _ in range(omega):
        rows = {row for block in touched if rows & set(block) for row in block} - {-1}
    return sorted(rows)


def projections(dC, touched, omega):
    """For each block T_k, T_k^omega, T_-k^omega, dC_k^omega and dC_-k^omega."""
    identity = np.eye(len(dC))
    for k in range(len(touched)):
        near = neighbourhood(touched, k, omega)
        T, inside, outside = identity[:, neighbourhood(touched, k, 0)], identity[:, near], np.delete(identity, near, 1)
        yield T, inside, outside, inside.T @ dC @ inside, inside.T @ dC @ outside


def scheme(dC, touched, omega):
    """Gamma, S^omega and U^omega."""
    S, U, copies = [], [], []
    for T, inside, outside, dC_k, dC_rest in projections(dC, touched, omega):
        S.append(-T.T @ inside @ np.linalg.inv(dC_k) @ dC_rest @ outside.T)
        U.append(T.T @ inside @ np.linalg.inv(dC_k) @ inside.T)
        copies.append(T)
    copies = np.hstack(copies)
    return copies / copies.sum(1, keepdims=True), np.vstack(S), np.vstack(U)


def rounds(dC, q, touched, omega, count):
    """The estimates after 1 to `count` rounds from zero."""
    Gamma, S, U = scheme(dC, touched, omega)
    estimates = [np.zeros_like(q)]
    for _ in range(count):
        estimates.append(Gamma @ (S @ estimates[-1] + U @ q))
    return np.array(estimates[1:])


def alpha(dC, touched, omega):
    """Theorem 2, for a matrix of bandwidth 2."""
    rates = []
    for *_, dC_k, dC_rest in projections(dC, touched, omega):
        high, low = np.linalg.svd(dC_k)[1][[0, -1]]
        decay = ((high**2 - low**2) / (high**2 + low**2)) ** max(np.ceil(omega / 4 - 1), 0)
        rates.append(np.abs(dC_rest).sum() * high / low**2 * decay)
    return max(rates)


def qp_objects(data, solution):
    """For QP blocks with local rows: dx_i/dq_i, dx_i/d(nu, lam), each dC_i, and the right-hand side for all of q."""
    x, mu = np.asarray(solution.x), np.asarray(solution.z.ineq)
    count, n = x.shape
    eq, ineq = len(solution.nu), len(solution.lam)
    weights = np.r_[np.ones(eq), solution.lam]
    in_q, in_y, terms, q = [], [], [], []
    for i in range(count):
        P, A, G, h = (data[key][i] for key in "PAGh")
        M = np.zeros((eq + ineq, n))
        for key, graph, offset in ("H", "eq_rows", 0), ("F", "ineq_rows", eq):
            for j, gradient in enumerate(data[key][i] if key in data else []):
                if (row := data[graph][i, j] if graph in data else j) >= 0:
                    M[offset + row] += gradient
        dG = np.block(
            [
                [P, A.T, G.T],
                [A, np.zeros((len(A), len(A) + len(G)))],
                [mu[i][:, None] * G, np.zeros((len(G), len(A))), np.diag(G @ x[i] - h)],
            ]
        )
        in_q.append(-np.linalg.inv(dG)[:n, :n])
        in_y.append(in_q[-1] @ M.T)
        terms.append(-weights[:, None] * M @ in_y[-1] - np.diag(np.r_[np.zeros(eq), M[eq:] @ x[i]]))
        q.append(weights[:, None] * M @ in_q[-1])
    dC = sum(terms) + np.diag(np.r_[np.zeros(eq), data.get("e", [])])
    return np.array(in_q), np.array(in_y), np.array(terms), dC, np.hstack(q)
