/* Where each column's bad cells lie: the twin of screening/outlier_density.py. */
#include "kernel.h"

#define PI 3.141592653589793 /* M_PI is not standard C */

typedef struct {
    double step, limit, wide_scale, prior_rate;
} Grid;

/* `bell` is the kernel at whole steps, from its left end to its right. */
KERNEL(outlier_odds) {
    if (call->size['c'] != sizeof(Grid) / sizeof(double) || call->size['w'] % 2 == 0) return BAD_INDEX;
    const double *z = call->argument[0], *bell = call->argument[3];
    const flag *kept = call->argument[2];
    Grid grid = *(Grid *)call->argument[4];
    whole n = call->size['n'], d = call->size['d'], half = call->size['w'] / 2;
    whole length = padded(rint(2 * grid.limit / grid.step) + 1) + 2 * half;
    Scratch scratch = {0};
    double *local = call->argument[5], *outlier_prob = take(&scratch, n * d), *wide = take(&scratch, n * d);
    double *histogram = take(&scratch, d * length), *smooth = take(&scratch, d * length);
    double *bad = take(&scratch, d), *total = take(&scratch, d), *isolated = take(&scratch, d), all = 0, share = 0.5;
    if (scratch.failed) return finish(&scratch);
    SIMD_FOR(i, n * d) {
        local[i] =
            rint((lesser(greater(z[i], -grid.limit), grid.limit) + grid.limit) / grid.step); /* its bin, for now */
        wide[i] = grid.wide_scale / (PI * (grid.wide_scale * grid.wide_scale + z[i] * z[i]));
    }
    FOR(i, n)
        FOR(j, kept[i] ? d : 0)
            if (!isnan(z[i * d + j])) {
                bad[j] += outlier_prob[i * d + j] = ((double *)call->argument[1])[i * d + j];
                histogram[j * length + half + (whole)local[i * d + j]] += outlier_prob[i * d + j];
                total[j]++;
            }
    FOR(j, d)
        FOR_VECTORS(bin, length - 2 * half) {
            vec sum = {0};
            FOR(w, call->size['w']) sum += bell[w] * VEC(histogram + j * length + bin + w);
            VEC(smooth + j * length + bin) = sum;
        }
    FOR(j, d) all += bad[j], total[j]++;
    FOR(j, d) isolated[j] = (bad[j] + all / d) / 2 + 1e-9;
    FOR(i, n)
        FOR(j, d)
            local[i * d + j] =
                greater(smooth[j * length + (whole)local[i * d + j]] - bell[half] * outlier_prob[i * d + j], 0);
    FOR(step, 3) {
        double sum = 0;
        FOR(i, n) {
#pragma omp simd reduction(+ : sum)
            FOR(j, d) {
                double part = share * wide[i * d + j] * isolated[j];
                sum += greater(outlier_prob[i * d + j] * part / (part + (1 - share) * local[i * d + j]), 0);
            }
        }
        share = (sum + 1) / (all + 2);
    }
    FOR(i, n)
        SIMD_FOR(j, d) {
            double intensity =
                (1 - share) * local[i * d + j] + wide[i * d + j] * (share * isolated[j] + grid.prior_rate * total[j]);
            local[i * d + j] = intensity / greater(total[j] - bad[j], total[j] / 2);
        }
    return finish(&scratch);
}
