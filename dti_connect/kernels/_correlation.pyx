# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Compute the local correlation of a fixed image f and a moved image m, and its gradient.

Each function works on the planes from x = `start` to `stop`. `dti_connect.kernels.correlation`
calls the three in turn, and averages each one's output over the windows for the next.
"""

from libc.math cimport fabsf


def weighted_products(
    const float[:, :, :, ::1] fixed,  # in: (2, x, y, z), the weight and the image
    const float[:, :, ::1] moved,  # in: (x, y, z)
    float[:, :, :, ::1] products,  # out: (3, x, y, z), the weight times m, m m and m f
    Py_ssize_t start,
    Py_ssize_t stop,
):
    """Write the weighted products whose window means give m's mean, variance and covariance."""
    cdef Py_ssize_t i, plane = moved.shape[1] * moved.shape[2], n = moved.shape[0] * plane
    cdef const float *f = &fixed[0, 0, 0, 0]
    cdef const float *m = &moved[0, 0, 0]
    cdef float *out = &products[0, 0, 0, 0]
    with nogil:
        for i in range(start * plane, stop * plane):
            out[i] = f[i] * m[i]
        for i in range(start * plane, stop * plane):
            out[n + i] = out[i] * m[i]
        for i in range(start * plane, stop * plane):
            out[2 * n + i] = out[i] * f[n + i]


def correlate(
    const float[:, :, :, ::1] windows,  # in: (3, x, y, z): 1 / mean weight, mean f, weight / var f
    const float[:, :, :, ::1] means,  # in: (3, x, y, z), the window means of the products
    float noise,  # added to each variance
    bint any_sign,
    float[:, :, :, ::1] terms,  # out: (3, x, y, z), each window's factors of f, m and 1
    double[::1] scores,  # out: (x,), summed by plane
    Py_ssize_t start,
    Py_ssize_t stop,
):
    """Sum the squared correlation of each window, and write the terms of its derivative."""
    cdef Py_ssize_t x, i, plane = means.shape[2] * means.shape[3], n = means.shape[1] * plane
    cdef const float *w = &windows[0, 0, 0, 0]
    cdef const float *s = &means[0, 0, 0, 0]
    cdef float *out = &terms[0, 0, 0, 0]
    cdef float mean, precision, covariance, a, b
    cdef double total
    with nogil:
        for x in range(start, stop):
            total = 0
            for i in range(x * plane, (x + 1) * plane):
                if w[2 * n + i] == 0:
                    out[i] = out[n + i] = out[2 * n + i] = 0
                    continue
                mean = s[i] * w[i]
                precision = 1 / (fabsf(s[n + i] * w[i] - mean * mean) + noise)
                covariance = s[2 * n + i] * w[i] - mean * w[n + i]
                a = (covariance if any_sign else fabsf(covariance)) * precision * w[2 * n + i]
                total += a * covariance
                a *= w[i]
                b = a * covariance * precision
                out[i] = a
                out[n + i] = b
                out[2 * n + i] = b * mean - a * w[n + i]
            scores[x] = total


def similarity_gradient(
    const float[:, :, :, ::1] fixed,  # in: (2, x, y, z), the weight and the image
    const float[:, :, ::1] moved,  # in: (x, y, z)
    const float[:, :, :, ::1] means,  # in: (3, x, y, z), the window means of the terms
    float[:, :, :, ::1] gradient,  # out: (3, x, y, z), except at the edges of the image
    Py_ssize_t start,
    Py_ssize_t stop,
):
    """Write the derivative of the score with respect to m, times m's spatial gradient."""
    cdef Py_ssize_t ny = moved.shape[1], nz = moved.shape[2], n = moved.shape[0] * ny * nz, x, y, i
    cdef const float *f = &fixed[0, 0, 0, 0]
    cdef const float *m = &moved[0, 0, 0]
    cdef const float *s = &means[0, 0, 0, 0]
    cdef float *out = &gradient[0, 0, 0, 0]
    cdef float half_slope
    with nogil:
        for x in range(max(start, 1), min(stop, moved.shape[0] - 1)):
            for y in range(1, ny - 1):
                for i in range((x * ny + y) * nz + 1, (x * ny + y + 1) * nz - 1):
                    half_slope = f[i] * (f[n + i] * s[i] - m[i] * s[n + i] + s[2 * n + i])
                    out[i] = half_slope * (m[i + ny * nz] - m[i - ny * nz])
                    out[n + i] = half_slope * (m[i + nz] - m[i - nz])
                    out[2 * n + i] = half_slope * (m[i + 1] - m[i - 1])
