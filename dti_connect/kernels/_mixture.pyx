# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Fit two axially symmetric tensors to one shell, by the Levenberg-Marquardt method.

Each tensor's signal along the gradient g is exp(c - (g.w)^2). The vector w is the tensor's axis,
scaled by the square root of b times its axial minus its radial diffusivity. The four parameters
(c, w) need no bounds and, unlike angles, have no poles.
"""

from libc.math cimport exp, sqrt

cdef enum:
    N = 8  # parameters: c and the three components of w, for each tensor
    MAX_ITERATIONS = 60


cdef double evaluate(
    const double *p, const double *signal, const double *g, int n, double *normal, double *slope
) noexcept nogil:
    """Return the sum of squared residuals r at the parameters `p`, for `n` volumes.

    With J the Jacobian, it writes the lower triangle of J'J to `normal`, and J'r to `slope`.
    """
    cdef double row[N]
    cdef double residual, along, part, total = 0
    cdef int volume, i, j, k
    for i in range(N):
        slope[i] = 0
        for j in range(N):
            normal[N * i + j] = 0
    for volume in range(n):
        residual = signal[volume]
        for k in range(0, N, 4):
            along = p[k + 1] * g[0] + p[k + 2] * g[1] + p[k + 3] * g[2]
            part = exp(p[k] - along * along)
            residual -= part
            row[k] = part
            for i in range(3):
                row[k + 1 + i] = -2 * along * part * g[i]
        total += residual * residual
        for i in range(N):
            slope[i] += row[i] * residual
            for j in range(i + 1):
                normal[N * i + j] += row[i] * row[j]
        g += 3
    return total


cdef void solve(
    const double *normal, const double *slope, double damping, double *x
) noexcept nogil:
    """Solve the damped normal equations for the step `x`, by Cholesky factorisation."""
    cdef double low[N][N]
    cdef double total
    cdef int i, j, k
    for i in range(N):
        for j in range(i + 1):
            total = normal[N * i + j] + (damping if i == j else 0)
            for k in range(j):
                total -= low[i][k] * low[j][k]
            low[i][j] = sqrt(total) if i == j else total / low[j][j]
        total = slope[i]
        for k in range(i):
            total -= low[i][k] * x[k]
        x[i] = total / low[i][i]
    for i in range(N - 1, -1, -1):
        for k in range(i + 1, N):
            x[i] -= low[k][i] * x[k]
        x[i] /= low[i][i]


cdef void descend(double *p, const double *signal, const double *g, int n) noexcept nogil:
    """Improve one voxel's parameters `p` in place, until the error stops falling."""
    cdef double normal[2][N * N]
    cdef double slope[2][N]
    cdef double trial[N]
    cdef int _, i, now = 0
    cdef double error = evaluate(p, signal, g, n, normal[0], slope[0])
    cdef double tried, damping = 0.01 * (normal[0][0] + normal[0][4 * N + 4])
    for _ in range(MAX_ITERATIONS):
        solve(normal[now], slope[now], damping, trial)
        for i in range(N):
            trial[i] += p[i]
        tried = evaluate(trial, signal, g, n, normal[1 - now], slope[1 - now])
        if not tried < error:  # a NaN is no improvement either
            damping *= 5
            continue
        for i in range(N):
            p[i] = trial[i]
        if error - tried < 1e-5 * error:
            return
        error = tried
        now = 1 - now
        damping = damping / 3


def fit(const double[:, ::1] signal, const double[:, ::1] bvecs, double[:, ::1] parameters):
    """Fit (voxels, 8) `parameters` in place, to a (voxels, volumes) signal and its `bvecs`."""
    cdef Py_ssize_t voxel
    with nogil:
        for voxel in range(signal.shape[0]):
            descend(&parameters[voxel, 0], &signal[voxel, 0], &bvecs[0, 0], signal.shape[1])
