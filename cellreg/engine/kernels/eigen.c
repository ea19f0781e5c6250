/* Eigenvalues and vectors of small symmetric matrices, for which LAPACK's overheads are most of its time.

Householder reflections make the matrix tridiagonal, and implicitly shifted QR steps make that diagonal (Golub and Van
Loan, Matrix Computations, section 8.3). */
#include <float.h>

#include "kernel.h"

static inline double sum_of_products(const double *a, const double *b, whole from, whole width) {
    vec sums = {0};
    double total = 0;
    for (whole j = from; j < width; j += LANES) sums += VEC(a + j) * VEC(b + j);
    FOR(lane, LANES) total += sums[lane];
    return total;
}

/* Set `image` to the combination, by `v`, of the rows of `a` after row k. Columns before `from` are left out. */
static inline void combine(double *image, const double *a, const double *v, whole k, whole from, whole d) {
    whole width = padded(d);
    for (whole j = from; j < width; j += LANES) {
        vec even = {0}, odd = {0};
        whole i = k + 1;
        for (; i + 1 < d; i += 2) even += v[i] * VEC(a + i * width + j), odd += v[i + 1] * VEC(a + (i + 1) * width + j);
        if (i < d) even += v[i] * VEC(a + i * width + j);
        VEC(image + j) = even + odd;
    }
}

/* Row k of `a` (d, padded(d)) becomes the vector v of the k-th reflection, I - v v'. */
static inline void tridiagonalise(double *a, whole d, double *diagonal, double *beside, double *w) {
    whole width = padded(d);
    FOR(k, d) {
        double *v = a + k * width;
        whole from = (k + 1) / LANES * LANES;
        diagonal[k] = v[k];
        FOR(j, k + 1) v[j] = 0;
        double square = sum_of_products(v, v, from, width);
        if (square < 1e-200) {
            beside[k] = 0;
            memset(v, 0, width * sizeof(double));
            continue;
        }
        beside[k] = -copysign(sqrt(square), v[k + 1]);
        double unit = 1 / sqrt(square - beside[k] * v[k + 1]);
        v[k + 1] -= beside[k];
        for (whole j = from; j < width; j += LANES) VEC(v + j) *= unit;
        combine(w, a, v, k, from, d);
        double half = sum_of_products(v, w, from, width) / 2;
        for (whole j = from; j < width; j += LANES) VEC(w + j) -= half * VEC(v + j);
        for (whole i = k + 1; i < d; i++)
            for (whole j = from; j < width; j += LANES) VEC(a + i * width + j) -= v[i] * VEC(w + j) + w[i] * VEC(v + j);
    }
}

/* The product of the reflections, with its columns as the rows of `axes`. It overwrites `product`. */
static inline void accumulate(double *axes, const double *reflections, whole d, double *product, double *w) {
    whole width = padded(d);
    memset(product, 0, d * width * sizeof(double));
    FOR(i, d) product[i * width + i] = 1;
    for (whole k = d - 2; k >= 0; k--) {
        const double *v = reflections + k * width;
        whole from = (k + 1) / LANES * LANES;
        combine(w, product, v, k, from, d);
        for (whole i = k + 1; i < d; i++)
            for (whole j = from; j < width; j += LANES) VEC(product + i * width + j) -= v[i] * VEC(w + j);
    }
    FOR(i, d)
        FOR(j, d) axes[i * width + j] = product[j * width + i];
}

/* One QR step with Wilkinson's shift on the places `first` to `last`, whose rotations also turn the `axes`. */
static inline void qr_step(double *diagonal, double *beside, whole first, whole last, double *axes, whole width) {
    double gap = (diagonal[last - 1] - diagonal[last]) / 2, square = beside[last - 1] * beside[last - 1];
    double shift = diagonal[last] - square / (gap + copysign(sqrt(gap * gap + square), gap));
    double x = diagonal[first] - shift, bulge = beside[first], upper = diagonal[first], link = beside[first];
    for (whole k = first; k < last; k++) {
        double size = x * x + bulge * bulge + 1e-300, length = sqrt(size), inverse = length * (1 / size);
        double c = size > 1e-280 ? x * inverse : 1, s = size > 1e-280 ? bulge * inverse : 0;
        double turn = s * (diagonal[k + 1] - upper) + 2 * c * link;
        if (k > first) beside[k - 1] = length;
        diagonal[k] = upper + s * turn, upper = diagonal[k + 1] - s * turn;
        x = c * turn - link, bulge = s * beside[k + 1], link = c * beside[k + 1];
        for (double *row = axes + k * width; row < axes + (k + 1) * width; row += LANES) {
            vec one = VEC(row), other = VEC(row + width);
            VEC(row) = c * one + s * other, VEC(row + width) = c * other - s * one;
        }
    }
    diagonal[last] = upper, beside[last - 1] = x;
}

static inline int negligible(const double *diagonal, const double *beside, whole k) {
    return !(fabs(beside[k]) > DBL_EPSILON / 2 * (fabs(diagonal[k]) + fabs(diagonal[k + 1]) + 1e-3));
}

/* As numpy.linalg.eigh, from the lower triangles. The eigenvalues are NaN if a matrix is not finite, or not solved. */
KERNEL(eigh) {
    whole d = call->size['d'], width = padded(d);
    Scratch scratch = {0};
    double *a = take(&scratch, d * width), *axes = take(&scratch, d * width), *product = take(&scratch, d * width);
    double *diagonal = take(&scratch, width), *beside = take(&scratch, width), *work = take(&scratch, width);
    if (!scratch.failed)
        FOR(m, call->size['m']) {
            if (interrupted(call->watch, 10 * d * d * d)) break;
            const double *matrix = (double *)call->argument[0] + m * d * d;
            double *values = (double *)call->argument[1] + m * d, *vectors = (double *)call->argument[2] + m * d * d;
            double largest = DBL_MIN, unfinite = 0;
#pragma omp simd reduction(max : largest) reduction(+ : unfinite)
            FOR(i, d * d) largest = greater(fabs(matrix[i]), largest), unfinite += matrix[i] - matrix[i];
            whole last = d - 1, steps = unfinite == 0 ? 30 * d : 0;
            if (steps) {
                double unit = 1 / largest;
                FOR(i, d)
                    FOR(j, i + 1) a[i * width + j] = a[j * width + i] = matrix[i * d + j] * unit;
                tridiagonalise(a, d, diagonal, beside, work);
                accumulate(axes, a, d, product, work);
            }
            while (last > 0 && steps) {
                whole first = last;
                while (first > 0 && !negligible(diagonal, beside, first - 1)) first--;
                if (first == last) last--;
                else qr_step(diagonal, beside, first, last, axes, width), steps--;
            }
            FOR(i, d) {
                whole place = 0;
                FOR(j, d) place += diagonal[j] < diagonal[i] || (diagonal[j] == diagonal[i] && j < i);
                values[place] = steps ? diagonal[i] * largest : NAN;
                FOR(j, d) vectors[j * d + place] = axes[i * width + j];
            }
        }
    return finish(&scratch);
}
