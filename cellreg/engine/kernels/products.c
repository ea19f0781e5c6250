/* Batches of small products and inverses: the twins of numerics/arrays.py. */
#include "kernel.h"

#define BLOCK 64 /* rows at a time */

static inline void multiply_tile(int rows, int vectors, double *c, View a, const double *b, whole inner, whole width,
                                 int add) {
    vec sums[4][3];
    UNROLLED_FOR(i, rows)
        UNROLLED_FOR(v, vectors) sums[i][v] = (vec){0};
    FOR(l, inner)
        UNROLLED_FOR(i, rows)
            UNROLLED_FOR(v, vectors) sums[i][v] += a.at[i * a.down + l * a.across] * VEC(b + l * width + v * LANES);
    UNROLLED_FOR(i, rows)
        UNROLLED_FOR(v, vectors) {
            if (add) sums[i][v] += VEC(c + i * width + v * LANES);
            VEC(c + i * width + v * LANES) = sums[i][v];
        }
}

static inline void multiply_strip(int vectors, double *c, View a, const double *b, whole rows, whole inner, whole width,
                                  int add) {
    whole i = 0;
    for (; i + 4 <= rows; i += 4, a.at += 4 * a.down) multiply_tile(4, vectors, c + i * width, a, b, inner, width, add);
    for (; i < rows; i++, a.at += a.down) multiply_tile(1, vectors, c + i * width, a, b, inner, width, add);
}

__attribute__((flatten)) void multiply_columns(double *c, View a, const double *b, whole rows, whole inner, whole columns, whole width,
                             int add) {
    for (whole j = 0; j < columns; j += 3 * LANES) {
        if (columns - j > 2 * LANES) multiply_strip(3, c + j, a, b + j, rows, inner, width, add);
        else if (columns - j > LANES) multiply_strip(2, c + j, a, b + j, rows, inner, width, add);
        else multiply_strip(1, c + j, a, b + j, rows, inner, width, add);
    }
}

__attribute__((flatten)) void invert(double *a, whole size, double *pivots) {
    whole width = padded(size);
    FOR(p, size) {
        double *own = a + p * width, inverse = 1 / (pivots[p] = own[p]);
        FOR_VECTORS(j, width) VEC(own + j) *= inverse;
        FOR(i, size) {
            double *row = a + i * width, factor = row[p];
            if (i == p) continue;
            FOR_VECTORS(j, width) VEC(row + j) -= factor * VEC(own + j);
            row[p] = -factor * inverse;
        }
        own[p] = inverse;
    }
}

KERNEL(inverse) {
    whole d = call->size['d'], width = padded(d);
    Scratch scratch = {0};
    double *a = take(&scratch, d * width), *pivots = take(&scratch, d);
    if (!scratch.failed)
        FOR(m, call->size['m']) {
            if (interrupted(call->watch, d * d * d)) break;
            memset(a, 0, d * width * sizeof(double));
            FOR(i, d) memcpy(a + i * width, (double *)call->argument[0] + (m * d + i) * d, d * sizeof(double));
            invert(a, d, pivots);
            FOR(i, d) memcpy((double *)call->argument[1] + (m * d + i) * d, a + i * width, d * sizeof(double));
        }
    return finish(&scratch);
}

/* Rows without weight are skipped. */
KERNEL(weighted_grams) {
    const double *table = call->argument[0];
    whole n = call->size['n'], d = call->size['d'], width = padded(d);
    Scratch scratch = {0};
    double *plain = take(&scratch, BLOCK * d), *weighted = take(&scratch, BLOCK * width),
           *gram = take(&scratch, d * width);
    if (!scratch.failed)
        FOR(m, call->size['m']) {
            const double *weights = (double *)call->argument[1] + m * n;
            if (interrupted(call->watch, n * d * d)) break;
            memset(gram, 0, d * width * sizeof(double));
            for (whole i = 0; i < n;) {
                whole count = 0, rows[BLOCK];
                for (; i < n && count < BLOCK; i++) rows[count] = i, count += weights[i] != 0;
                FOR(r, count) {
                    const double *row = table + rows[r] * d, weight = weights[rows[r]];
                    SIMD_FOR(j, d) weighted[r * width + j] = weight * (plain[r * d + j] = row[j]);
                }
                /* Only the strips that reach the lower triangle. */
                for (whole j = 0; j < width; j += 3 * LANES)
                    multiply_columns(gram + j * width + j, (View){plain + j, 1, d}, weighted + j, d - j, count,
                                     fewer(3 * LANES, width - j), width, 1);
            }
            double *out = (double *)call->argument[2] + m * d * d;
            FOR(i, d)
                FOR(j, i + 1) out[i * d + j] = out[j * d + i] = gram[i * width + j];
        }
    return finish(&scratch);
}

KERNEL(run_sums) {
    const double *values = call->argument[0];
    const whole *starts = call->argument[1];
    whole n = call->size['n'], runs = call->size['m'], d = call->size['d'];
    FOR(m, runs) {
        whole end = m + 1 < runs ? starts[m + 1] : n;
        double *out = (double *)call->argument[2] + m * d;
        if (starts[m] < 0 || starts[m] >= end || end > n) return BAD_INDEX;
        for (whole i = starts[m]; i < end; i++)
            SIMD_FOR(j, d) out[j] += values[i * d + j];
    }
    return DONE;
}
