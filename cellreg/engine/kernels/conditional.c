/* Each cell given the rest of its row, one row at a time: the twins of numerics/conditional.py. */
#include "kernel.h"

/* The masked cells of a row, and their conditional covariance. */
typedef struct {
    whole count, *cells;
    double *cov, *pivots; /* (count, padded(count)), and those of its inverse */
} Masked;

static inline Masked make_masked(Scratch *scratch, whole d) {
    return (Masked){0, take(scratch, d + 1), take(scratch, d * padded(d)), take(scratch, d)};
}

static inline void gather(Masked *masked, const flag *flags, whole d, const double *precision, whole stride) {
    whole count = 0, *cells = masked->cells;
    FOR(j, d) {
        cells[count] = j;
        count += flags[j] != 0;
    }
    whole width = padded(masked->count = count);
    FOR(a, count) {
        VEC(masked->cov + (a + 1) * width - LANES) = (vec){0};
        FOR(b, count) masked->cov[a * width + b] = precision[cells[a] * stride + cells[b]];
    }
    invert(masked->cov, count, masked->pivots);
}

/* Whether to stop, after the `masked` cells of a row of `d` were gathered and used. */
static inline int interrupted_after(const Call *call, const Masked *masked, whole d) {
    return interrupted(call->watch, (double)d * (d + masked->count * masked->count));
}

static inline int in_range(const whole *model, whole n, whole models) {
    FOR(i, n)
        if (model[i] < 0 || model[i] >= models) return 0;
    return 1;
}

/* One row at work; each array is padded. */
typedef struct {
    double *z, *visible, *gradient, *variances, *expected, *fills;
} Row;

/* Fill in the row's expectations and variances, and give its squared distance. `precision` ends with its diagonal. */
static inline double condition(Row row, Masked *masked, const flag *flags, const double *precision, whole d) {
    whole width = padded(d);
    gather(masked, flags, d, precision, width);
    whole count = masked->count, *cells = masked->cells, stride = padded(count);
    FOR_VECTORS(j, width) VEC(row.visible + j) = VEC(row.z + j);
    FOR(a, count) row.visible[cells[a]] = 0;
    multiply(row.gradient, (View){row.visible, 0, 1}, precision, 1, d, width, 0);
    FOR(a, count) {
        double fill = 0;
        FOR(b, count) fill -= masked->cov[a * stride + b] * row.gradient[cells[b]];
        row.fills[a] = fill;
    }
    vec products = {0};
    FOR_VECTORS(j, width) {
        vec gradient = VEC(row.gradient + j), stiffness = VEC(precision + d * width + j);
        FOR(a, count) {
            vec across = VEC(precision + cells[a] * width + j), slopes = masked->cov[a * stride + a] / 2 * across;
            FOR(b, a) slopes += masked->cov[a * stride + b] * VEC(precision + cells[b] * width + j);
            stiffness -= 2 * slopes * across;
            gradient += row.fills[a] * across;
        }
        VEC(row.gradient + j) = gradient, VEC(row.variances + j) = stiffness;
        products += gradient * VEC(row.visible + j);
    }
    SIMD_FOR(j, width) {
        row.variances[j] = 1 / greater(row.variances[j], 1e-12);
        row.expected[j] = row.visible[j] - row.gradient[j] * row.variances[j];
    }
    FOR(a, count) row.expected[cells[a]] = row.fills[a], row.variances[cells[a]] = masked->cov[a * stride + a];
    double distance = 0;
    FOR(lane, LANES) distance += products[lane];
    return distance < 0 ? 0 : distance;
}

/* The cell whose hiding or restoring gains most, or -1. */
static inline whole best_move(Row row, const flag *flags, whole d, double df, const double *inflation,
                              const double *cost, const flag *alone) {
    double *gains = row.gradient, most = 0;
    SIMD_FOR(j, padded(d)) {
        double residual = row.z[j] - row.expected[j];
        gains[j] = residual * residual / (row.visible[j] = row.variances[j] * inflation[j]);
    }
    if (df)
        SIMD_FOR(j, padded(d)) gains[j] = (df + 1) * quick_log(1 + gains[j] / df) + quick_log(row.visible[j]);
    whole best = -1;
    FOR(j, d) {
        double gain = ((alone[j] ? 0 : gains[j]) - cost[j]) * (1 - 2 * flags[j]);
        if (gain > most) most = gain, best = j;
    }
    return best;
}

/* With no moves allowed it only conditions, and reads none of the gain's terms. */
KERNEL(search) {
    const double *z = call->argument[0], *precisions = call->argument[2], *cost = call->argument[7];
    const whole *model = call->argument[3];
    whole n = call->size['n'], d = call->size['d'], width = padded(d), moves = *(double *)call->argument[4];
    if (!in_range(model, n, call->size['m']) || (moves && call->size['r'] != n)) return BAD_INDEX;
    flag *flags = memcpy(call->argument[9], call->argument[1], n * d);
    double *expected = call->argument[10], *variances = call->argument[11], *distances = call->argument[12];
    Scratch scratch = {0};
    Masked masked = make_masked(&scratch, d);
    double *rows = take(&scratch, 7 * width), *precision = take(&scratch, (d + 1) * width);
    if (scratch.failed) return finish(&scratch);
    Row row = {rows, rows + width, rows + 2 * width, rows + 3 * width, rows + 4 * width, rows + 5 * width};
    double *inflation = memcpy(rows + 6 * width, call->argument[6], d * sizeof(double));
    FOR(m, call->size['m']) {
        FOR(j, d) {
            memcpy(precision + j * width, precisions + (m * d + j) * d, d * sizeof(double));
            precision[d * width + j] = precision[j * width + j];
        }
        FOR(i, n) {
            if (model[i] != m) continue;
            memcpy(row.z, z + i * d, d * sizeof(double));
            for (whole left = moves;; left--) {
                distances[i] = condition(row, &masked, flags + i * d, precision, d);
                if (interrupted_after(call, &masked, d)) return finish(&scratch);
                if (left <= 0) break;
                whole best = best_move(row, flags + i * d, d, *(double *)call->argument[5], inflation, cost + i * d,
                                       call->argument[8]);
                if (best < 0) break;
                flags[i * d + best] ^= 1;
            }
            memcpy(expected + i * d, row.expected, d * sizeof(double));
            memcpy(variances + i * d, row.variances, d * sizeof(double));
        }
    }
    return finish(&scratch);
}

KERNEL(hidden_scatter) {
    const flag *flags = call->argument[0];
    const double *precisions = call->argument[1];
    const whole *model = call->argument[2];
    double *total = call->argument[3], *logdet = call->argument[4];
    whole n = call->size['n'], d = call->size['d'];
    if (!in_range(model, n, call->size['m'])) return BAD_INDEX;
    Scratch scratch = {0};
    Masked masked = make_masked(&scratch, d);
    if (!scratch.failed)
        FOR(i, n) {
            gather(&masked, flags + i * d, d, precisions + model[i] * d * d, d);
            if (interrupted_after(call, &masked, masked.count)) break;
            FOR(a, masked.count) {
                double *row = total + (model[i] * d + masked.cells[a]) * d;
                FOR(b, masked.count) row[masked.cells[b]] += masked.cov[a * padded(masked.count) + b];
                logdet[i] -= log(masked.pivots[a]);
            }
        }
    return finish(&scratch);
}

/* The rows of `values` belong to the masked cells, in their order. */
KERNEL(correlate_hidden) {
    const flag *flags = call->argument[0];
    const double *values = call->argument[2];
    double *out = call->argument[3];
    whole d = call->size['d'], k = call->size['k'], total = 0;
    FOR(i, call->size['n'] * d) total += flags[i] != 0;
    if (total != call->size['f']) return BAD_INDEX;
    Scratch scratch = {0};
    Masked masked = make_masked(&scratch, d);
    if (!scratch.failed)
        FOR(i, call->size['n']) {
            gather(&masked, flags + i * d, d, call->argument[1], d);
            if (interrupted_after(call, &masked, masked.count + k)) break;
            whole count = masked.count, stride = padded(count);
            double *root = masked.cov, *units = masked.pivots;
            FOR(a, count) units[a] = 1 / sqrt(root[a * stride + a]);
            FOR(a, count)
                FOR(b, a + 1) { /* Cholesky's factor of the correlations, used as it appears */
                    double entry = root[a * stride + b] * units[a] * units[b] + 1e-9 * (a == b);
                    FOR(c, b) entry -= root[a * stride + c] * root[b * stride + c];
                    entry = root[a * stride + b] = a == b ? sqrt(entry) : entry / root[b * stride + b];
                    SIMD_FOR(j, k) out[b * k + j] += entry * values[a * k + j];
                }
            values += count * k, out += count * k;
        }
    return finish(&scratch);
}
