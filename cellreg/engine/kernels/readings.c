/* The covariance of each reading's responses: the twins of refined/covariances.py.

Several readings are worked at once, one in each lane of a vector, since most have too few responses to fill one. */
#include "kernel.h"

typedef struct {
    whole q, f, first, count; /* responses, the most effects of a lane, and the readings in the lanes */
    whole most, *starts;      /* effects of any reading; (readings + 1,) the first of each */
    vec *scales, *visible;    /* (q,) the second is 0 or 1 */
    vec *effects;             /* (q, f) 0 in masked responses */
    vec *lower, *inverse;     /* triangles, row by row */
    vec *reciprocals, *work;  /* (q,) */
    Watch *watch;
} Lanes;

static inline vec *row_of(vec *triangle, whole i) { return triangle + i * (i + 1) / 2; }

static inline int owners_ascend(const Call *call) {
    const whole *owners = call->argument[4];
    FOR(e, call->size['f'])
        if (owners[e] < (e ? owners[e - 1] : 0) || owners[e] >= call->size['r']) return 0;
    return 1;
}

static inline Lanes make_lanes(Scratch *scratch, const Call *call) {
    whole q = call->size['q'], triangle = LANES * q * (q + 1) / 2;
    Lanes lanes = {.q = q, .watch = call->watch};
    lanes.scales = take(scratch, LANES * q), lanes.visible = take(scratch, LANES * q);
    if ((lanes.starts = take(scratch, call->size['r'] + 1))) {
        FOR(e, call->size['f']) lanes.starts[((whole *)call->argument[4])[e] + 1]++;
        FOR(r, call->size['r']) {
            if (lanes.starts[r + 1] > lanes.most) lanes.most = lanes.starts[r + 1];
            lanes.starts[r + 1] += lanes.starts[r];
        }
    }
    lanes.effects = take(scratch, LANES * q * lanes.most);
    lanes.lower = take(scratch, triangle), lanes.inverse = take(scratch, triangle);
    lanes.reciprocals = take(scratch, LANES * q), lanes.work = take(scratch, LANES * q);
    return lanes;
}

/* Spare lanes repeat the last reading. */
static inline whole reading(const Lanes *lanes, whole lane) { return lanes->first + fewer(lane, lanes->count - 1); }

static inline void dot(vec *out, const vec *a, const vec *b, whole count) {
    vec zero = {0}, sums[4] = {zero, zero, zero, zero};
    whole i = 0;
    for (; i + 4 <= count; i += 4)
        UNROLLED_FOR(j, 4) sums[j] += a[i + j] * b[i + j];
    for (; i < count; i++) sums[0] += a[i] * b[i];
    *out = (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

static inline void load(Lanes *lanes, const Call *call, whole first) {
    const double *scales = call->argument[1], *effects = call->argument[3];
    const flag *masked = call->argument[2];
    whole q = lanes->q, f = 0, *starts = lanes->starts;
    lanes->first = first, lanes->count = fewer(LANES, call->size['r'] - first);
    for (whole r = first; r < first + lanes->count; r++)
        if (starts[r + 1] - starts[r] > f) f = starts[r + 1] - starts[r];
    memset(lanes->effects, 0, q * (lanes->f = f) * sizeof(vec));
    FOR(lane, LANES)
        FOR(j, q) {
            whole r = reading(lanes, lane);
            double visible = lanes->visible[j][lane] = !masked[r * q + j];
            lanes->scales[j][lane] = visible * scales[r * q + j];
            FOR(e, starts[r + 1] - starts[r])
                lanes->effects[j * f + e][lane] = visible * effects[(starts[r] + e) * q + j];
        }
}

/* Factor the covariances as L D L', with the identity in the masked responses. `reciprocals` gets 1 / D. */
static inline void factor(Lanes *lanes, const double *correlation) {
    whole q = lanes->q, f = lanes->f;
    vec *scaled = lanes->work, sum; /* the current row of L D */
    FOR(i, q) {
        if (interrupted(lanes->watch, LANES * i * (i / 2 + f + 4))) return;
        vec *row = row_of(lanes->lower, i);
        FOR(j, i + 1) {
            dot(&sum, lanes->effects + i * f, lanes->effects + j * f, f);
            row[j] = sum + correlation[i * q + j] * lanes->scales[i] * lanes->scales[j];
        }
        row[i] = row[i] * (1 + 1e-12) + (1 - lanes->visible[i]);
        FOR(j, i + 1) {
            dot(&sum, scaled, row_of(lanes->lower, j), j);
            scaled[j] = row[j] - sum;
            if (j == i) lanes->reciprocals[i] = 1 / scaled[i];
            row[j] = scaled[j] * lanes->reciprocals[j];
        }
    }
}

/* From the factors to the precisions, in `lower`; 0 in the masked responses. */
static inline void invert_factors(Lanes *lanes) {
    whole q = lanes->q;
    vec *work = lanes->work, sum;
    /* Column j of the inverse of L, from its diagonal down, is kept as row q - 1 - j of `inverse`. */
    FOR(j, q) {
        if (interrupted(lanes->watch, LANES * (q - j) * (q - j) / 2)) return;
        vec *column = row_of(lanes->inverse, q - 1 - j);
        column[0] = lanes->visible[j];
        for (whole i = j + 1; i < q; i++) {
            dot(&sum, row_of(lanes->lower, i) + j, column, i - j);
            column[i - j] = -sum;
        }
    }
    FOR(i, q) {
        if (interrupted(lanes->watch, LANES * i * (q - i))) return;
        FOR(l, q - i) work[l] = row_of(lanes->inverse, q - 1 - i)[l] * lanes->reciprocals[i + l];
        FOR(j, i + 1) dot(row_of(lanes->lower, i) + j, work, row_of(lanes->inverse, q - 1 - j) + i - j, q - i);
    }
}

static inline vec *entry(vec *triangle, whole i, whole j) {
    return i < j ? row_of(triangle, j) + i : row_of(triangle, i) + j;
}

KERNEL(solve_readings) {
    const double *residuals = call->argument[5];
    double *solved = call->argument[6], *logdet = call->argument[7];
    if (!owners_ascend(call)) return BAD_INDEX;
    Scratch scratch = {0};
    Lanes lanes = make_lanes(&scratch, call);
    whole q = lanes.q;
    if (!scratch.failed)
        FOR_VECTORS(first, call->size['r']) {
            if (call->watch->stopped) break;
            load(&lanes, call, first);
            factor(&lanes, call->argument[0]);
            vec *x = lanes.work, sum;
            double logs[LANES] = {0};
            FOR(lane, LANES)
                FOR(j, q) x[j][lane] = residuals[reading(&lanes, lane) * q + j];
            FOR(i, q) {
                dot(&sum, row_of(lanes.lower, i), x, i);
                x[i] = x[i] * lanes.visible[i] - sum;
                SIMD_FOR(lane, LANES) logs[lane] -= quick_log(fabs(((double *)lanes.reciprocals)[i * LANES + lane]));
            }
            FOR(i, q) x[i] *= lanes.reciprocals[i];
            for (whole i = q - 1; i > 0; i--)
                FOR(j, i) x[j] -= row_of(lanes.lower, i)[j] * x[i];
            FOR(lane, lanes.count) {
                logdet[first + lane] = logs[lane];
                FOR(j, q) solved[(first + lane) * q + j] = x[j][lane];
            }
        }
    return finish(&scratch);
}

KERNEL(reading_precisions) {
    double *out = call->argument[5];
    if (!owners_ascend(call)) return BAD_INDEX;
    Scratch scratch = {0};
    Lanes lanes = make_lanes(&scratch, call);
    whole q = lanes.q;
    if (!scratch.failed)
        FOR_VECTORS(first, call->size['r']) {
            if (call->watch->stopped) break;
            load(&lanes, call, first);
            factor(&lanes, call->argument[0]);
            invert_factors(&lanes);
            FOR(lane, lanes.count)
                FOR(i, q)
                    FOR(j, q) out[((first + lane) * q + i) * q + j] = (*entry(lanes.lower, i, j))[lane];
        }
    return finish(&scratch);
}

KERNEL(reading_shares) {
    const double *correlation = call->argument[0], *weights = call->argument[5];
    double *own = call->argument[6], *solved = call->argument[7], *pooled = call->argument[8];
    if (!owners_ascend(call)) return BAD_INDEX;
    Scratch scratch = {0};
    Lanes lanes = make_lanes(&scratch, call);
    whole q = lanes.q, most = lanes.most, *starts = lanes.starts;
    vec *totals = take(&scratch, LANES * q * q), *row = take(&scratch, LANES * q),
        *effects = take(&scratch, LANES * q * most);
    if (scratch.failed) return finish(&scratch);
    FOR_VECTORS(first, call->size['r']) {
        if (call->watch->stopped) break;
        load(&lanes, call, first);
        factor(&lanes, correlation);
        invert_factors(&lanes);
        vec weight = {0}, sum;
        FOR(lane, lanes.count) weight[lane] = weights[first + lane];
        FOR(j, q)
            FOR(e, lanes.f) effects[e * q + j] = lanes.effects[j * lanes.f + e];
        FOR(i, q) {
            vec share = {0};
            FOR(j, q) {
                vec scaled = (row[j] = *entry(lanes.lower, i, j)) * lanes.scales[i] * lanes.scales[j];
                share += correlation[i * q + j] * scaled;
                if (j <= i) row_of(totals, i)[j] += weight * scaled;
            }
            FOR(lane, lanes.count) own[(first + lane) * q + i] = share[lane];
            FOR(e, lanes.f) {
                dot(&sum, row, effects + e * q, q);
                FOR(lane, lanes.count)
                    if (starts[first + lane] + e < starts[first + lane + 1])
                        solved[(starts[first + lane] + e) * q + i] = sum[lane];
            }
        }
    }
    FOR(i, q)
        FOR(j, q)
            FOR(lane, LANES) pooled[i * q + j] += (*entry(totals, i, j))[lane];
    return finish(&scratch);
}
