/* One round of cellPCA, and its loss function: the twins of published/cellpca.py and numerics/tanh.py. */
#include "kernel.h"

#define BLOCK 48 /* rows at a time, so that a long table's work stays in the cache */

typedef struct {
    double b, c, q1, q2, rho_max;
} Tanh;

static inline double rho(Tanh f, double z, double *weight) {
    double size = fabs(z), decay = quick_exp(-2 * f.q2 * greater(f.c - size, 0));
    double shared = 1 / ((1 + decay) * lesser(greater(size, f.b), f.c)), half_sech = shared * lesser(size, f.c);
    double outer = f.rho_max + f.q1 / (2 * f.q2) * quick_log(4 * decay * half_sech * half_sech);
    double lowered = lesser(f.q1 * (1 - decay) * shared, 1);
    *weight = size > f.b ? lowered : 1;
    return size >= f.c ? f.rho_max : size > f.b ? outer : z * z / 2;
}

KERNEL(rho_and_weight) {
    if (call->size['c'] != sizeof(Tanh) / sizeof(double)) return BAD_INDEX;
    const double *z = call->argument[0];
    Tanh f = *(Tanh *)call->argument[1];
    double *losses = call->argument[2], *weights = call->argument[3];
    whole n = call->size['n'];
    SIMD_FOR(i, n) losses[i] = rho(f, z[i], weights + i);
    return DONE;
}

/* Many weighted least-squares systems on one basis, side by side: one in each of `width` padded columns. */
typedef struct {
    whole size, length, count, width;  /* of a solution and of the basis; the systems, and their padded number */
    View basis;                        /* (length, size) */
    const double *residuals, *weights; /* (length, count) */
    const double *row_weights;         /* (length,), or NULL */
    double *preconditioner;            /* (size, padded(size)) */
    double *solution, *gradient, *direction, *image; /* (size, width) */
    double *table;                                   /* (BLOCK, width) */
    double *sizes;                                   /* (width,) */
} Systems;

static inline Systems make_systems(Scratch *scratch, whole size, whole length, whole count) {
    whole width = padded(count);
    Systems s = {size, length, count, width};
    s.preconditioner = take(scratch, (size + 1) * padded(size));
    s.solution = take(scratch, size * width), s.gradient = take(scratch, size * width);
    s.direction = take(scratch, size * width), s.image = take(scratch, size * width);
    s.table = take(scratch, BLOCK * width), s.sizes = take(scratch, width);
    return s;
}

/* The inverse of the basis's weighted cross-product, with the jitter of `stable_inverse`. */
static inline void precondition(Systems s, double *copy) {
    whole stride = padded(s.size);
    double *gram = s.preconditioner, trace = 0;
    for (whole start = 0; start < s.length; start += BLOCK) {
        whole rows = fewer(BLOCK, s.length - start);
        const double *basis = s.basis.at + start * s.basis.down;
        FOR(i, rows) {
            double weight = s.row_weights ? s.row_weights[start + i] : 1;
            VEC(copy + (i + 1) * stride - LANES) = (vec){0};
            SIMD_FOR(a, s.size) copy[i * stride + a] = weight * basis[i * s.basis.down + a];
        }
        multiply(gram, (View){basis, 1, s.basis.down}, copy, s.size, rows, stride, start > 0);
    }
    FOR(a, s.size) trace += gram[a * stride + a];
    FOR(a, s.size) gram[a * stride + a] += 1e-12 * trace / s.size + 1e-150;
    invert(gram, s.size, gram + s.size * stride);
}

/* Set `out` to the basis's products with the weighted residuals, or with the weighted fit of `coefficients`. */
static inline void project(Systems s, double *out, const double *coefficients) {
    for (whole start = 0; start < s.length; start += BLOCK) {
        whole rows = fewer(BLOCK, s.length - start);
        const double *basis = s.basis.at + start * s.basis.down;
        if (coefficients) multiply(s.table, (View){basis, s.basis.down, 1}, coefficients, rows, s.size, s.width, 0);
        FOR(i, rows) {
            double *to = s.table + i * s.width, weight = s.row_weights ? s.row_weights[start + i] : 1;
            const double *from = coefficients ? to : s.residuals + (start + i) * s.count;
            const double *weights = s.weights + (start + i) * s.count;
            if (s.count < LANES) {
                FOR(j, s.count) to[j] = from[j] * (weights[j] * weight);
                continue;
            }
            whole last = s.count - LANES; /* the last vector overlaps the one before it */
            vec tail = VEC(from + last) * (VEC(weights + last) * weight);
            FOR_VECTORS(j, last) VEC(to + j) = VEC(from + j) * (VEC(weights + j) * weight);
            VEC(to + last) = tail;
        }
        multiply(out, (View){basis, 1, s.basis.down}, s.table, s.size, rows, s.width, start > 0);
    }
}

static inline void conjugate_gradients(Systems s, whole steps) {
    whole width = s.width;
    memset(s.solution, 0, s.size * width * sizeof(double));
    project(s, s.gradient, NULL);
    FOR(step, steps) {
        multiply(s.image, (View){s.preconditioner, padded(s.size), 1}, s.gradient, s.size, s.size, width, 0);
        FOR_VECTORS(j, width) {
            vec size = {0};
            FOR(a, s.size) size += VEC(s.gradient + a * width + j) * VEC(s.image + a * width + j);
            vec kept = size / (VEC(s.sizes + j) + 1e-200);
            FOR(a, s.size) {
                if (step) VEC(s.image + a * width + j) += kept * VEC(s.direction + a * width + j);
                VEC(s.direction + a * width + j) = VEC(s.image + a * width + j);
            }
            VEC(s.sizes + j) = size;
        }
        project(s, s.image, s.direction);
        FOR_VECTORS(j, width) {
            vec length = {0};
            FOR(a, s.size) length += VEC(s.direction + a * width + j) * VEC(s.image + a * width + j);
            SIMD_FOR(lane, LANES) ((double *)&length)[lane] = greater(length[lane], 1e-6 * s.sizes[j + lane]);
            length = VEC(s.sizes + j) / (length + 1e-200);
            FOR(a, s.size) {
                VEC(s.solution + a * width + j) += length * VEC(s.direction + a * width + j);
                VEC(s.gradient + a * width + j) -= length * VEC(s.image + a * width + j);
            }
        }
    }
}

/* Updates the residuals, cell weights, basis and columns in place, and gives each row's sum of scaled losses. */
KERNEL(improve_subspace) {
    whole n = call->size['n'], d = call->size['d'], k = call->size['k'], steps = *(double *)call->argument[7];
    int masked = call->size['m'] > 0;
    if (call->size['c'] != sizeof(Tanh) / sizeof(double) || k < 1 || (masked && call->size['m'] != call->size['b']))
        return BAD_INDEX;
    Tanh f = *(Tanh *)call->argument[8];
    Scratch scratch = {0};
    Systems columns = make_systems(&scratch, k, n, d), rows = make_systems(&scratch, k - 1, d, BLOCK);
    /* A block of rows, transposed. */
    double *turned = take(&scratch, d * BLOCK), *turned_weights = take(&scratch, d * BLOCK);
    double *copy = take(&scratch, BLOCK * padded(k)), *totals = take(&scratch, BLOCK);
    if (!scratch.failed)
        FOR(table, call->size['b']) {
            double *residuals = (double *)call->argument[0] + table * n * d,
                   *weights = (double *)call->argument[1] + table * n * d;
            double *basis = (double *)call->argument[2] + table * n * k,
                   *axes = (double *)call->argument[3] + table * d * k;
            const double *scales = (double *)call->argument[5] + table * d;
            columns.basis = (View){basis, k, 1}, columns.row_weights = (double *)call->argument[4] + table * n;
            columns.residuals = residuals, columns.weights = weights;
            precondition(columns, copy);
            conjugate_gradients(columns, steps);
            FOR(j, d)
                FOR(a, k) axes[j * k + a] += columns.solution[a * columns.width + j];

            rows.basis = (View){axes + 1, k, 1}, rows.residuals = turned, rows.weights = turned_weights;
            if (k > 1) precondition(rows, copy);
            for (whole start = 0; start < n; start += BLOCK) {
                whole count = fewer(BLOCK, n - start);
                if (interrupted(call->watch, 4 * BLOCK * d * k * (steps + 1))) return finish(&scratch);
                double *own = residuals + start * d, *own_weights = weights + start * d;
                if (count < BLOCK) memset(turned, 0, d * BLOCK * sizeof(double));
                multiply(columns.table, (View){basis + start * k, k, 1}, columns.solution, count, k, columns.width, 0);
                FOR(i, count)
                    FOR(j, d) {
                        turned[j * BLOCK + i] = columns.table[i * columns.width + j] - own[i * d + j];
                        turned_weights[j * BLOCK + i] = own_weights[i * d + j];
                    }
                /* The residuals have their sign reversed, so that adding the fitted change reverses nothing more. */
                conjugate_gradients(rows, steps);
                SIMD_FOR(i, (k - 1) * BLOCK) rows.solution[i] = -rows.solution[i];
                multiply(turned, rows.basis, rows.solution, d, k - 1, BLOCK, 1);
                FOR(i, count)
                    FOR(a, k - 1) basis[(start + i) * k + 1 + a] += rows.solution[a * BLOCK + i];

                const flag *observed = masked ? (flag *)call->argument[6] + (table * n + start) * d : NULL;
                if (masked)
                    FOR(i, count)
                        FOR(j, d) turned[j * BLOCK + i] *= observed[i * d + j];
                memset(totals, 0, BLOCK * sizeof(double));
                FOR(j, d) {
                    double inverse = 1 / scales[j], square = scales[j] * scales[j];
                    SIMD_FOR(i, BLOCK)
                        totals[i] += square * rho(f, turned[j * BLOCK + i] * inverse, turned_weights + j * BLOCK + i);
                }
                FOR(i, count)
                    FOR(j, d)
                        own[i * d + j] = -turned[j * BLOCK + i], own_weights[i * d + j] = turned_weights[j * BLOCK + i];
                if (masked)
                    SIMD_FOR(i, count * d) own_weights[i] *= observed[i];
                memcpy((double *)call->argument[9] + table * n + start, totals, count * sizeof(double));
            }
        }
    return finish(&scratch);
}
