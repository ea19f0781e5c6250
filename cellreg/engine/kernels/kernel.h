/* What all kernels share: their calling convention, vectors of doubles, and small dense algebra. */
#pragma once

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(CELLREG_SANITISE)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#endif

#define MOST_ARGUMENTS 16
typedef int64_t whole;
typedef unsigned char flag;

/* A kernel runs without Python's lock, so it must look for Ctrl-C itself. */
typedef struct {
    double work;  /* operations since the last look */
    int stopped;  /* a signal's handler has raised an exception */
    void *thread; /* Python's state, while the lock is released */
} Watch;

/* The arrays are C-contiguous, and module.c has checked them against the kernel's signature. */
typedef struct {
    void *argument[MOST_ARGUMENTS]; /* the inputs, then the results, which start as zeros */
    whole size['z' + 1];            /* of each axis, by its letter in the signature */
    Watch *watch;
} Call;

#define WORK_PER_LOOK 2e8 /* a fraction of a second */
void look_for_signals(Watch *watch);

/* Count so many operations, and say whether to stop. The results of a kernel that stops are thrown away. */
static inline int interrupted(Watch *watch, double work) {
    if ((watch->work += work) > WORK_PER_LOOK && !watch->stopped) look_for_signals(watch);
    return watch->stopped;
}

enum { DONE, NO_MEMORY, BAD_INDEX };

#define KERNEL(name) __attribute__((flatten)) int name(const Call *call)

/* setup.py compiles all kernels once for each instruction set. A vector fills one of its registers. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#define CACHE_LINE 64
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define VEC(pointer) (*(vec *)(pointer))
#define FOR(i, count) for (whole i = 0; i < (count); i++)
#define SIMD_FOR(i, count) _Pragma("omp simd") FOR(i, count)
#define UNROLLED_FOR(i, count) _Pragma("GCC unroll 4") FOR(i, count)
#define FOR_VECTORS(i, count) for (whole i = 0; i < (count); i += LANES)

static inline whole padded(whole count) { return (count + LANES - 1) / LANES * LANES; }
static inline whole fewer(whole a, whole b) { return a < b ? a : b; }
/* These give `b` where `a` is NaN. */
static inline double lesser(double a, double b) { return a < b ? a : b; }
static inline double greater(double a, double b) { return a > b ? a : b; }

/* Zeroed working memory, handed out in pieces that start on a cache line and are padded to whole vectors. */
typedef struct {
    void *pieces[24];
    int count, failed;
} Scratch;

static inline void *take(Scratch *scratch, whole doubles) {
    size_t bytes = padded(doubles) * sizeof(double);
    char *piece = scratch->pieces[scratch->count++] = calloc(bytes + CACHE_LINE, 1);
    scratch->failed |= !piece;
    if (!piece) return NULL;
    size_t before = -(uintptr_t)piece & (CACHE_LINE - 1);
    /* The room for alignment would hide a small overrun from the sanitiser. */
    ASAN_POISON_MEMORY_REGION(piece, before);
    ASAN_POISON_MEMORY_REGION(piece + before + bytes, CACHE_LINE - before);
    return piece + before;
}

static inline int finish(Scratch *scratch) {
    FOR(i, scratch->count) free(scratch->pieces[i]);
    return scratch->failed ? NO_MEMORY : DONE;
}

/* The C library's exp and log would keep a loop from being vectorised. These are within a few roundings of them. */
typedef union {
    double value;
    uint64_t bits;
} Word;

/* For |x| below 700. */
static inline double quick_exp(double x) {
    Word shifted = {x * 1.4426950408889634 + 0x1.8p52};
    double k = shifted.value - 0x1.8p52, r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10;
    double r2 = r * r, r4 = r2 * r2;
    double low = 1 + r + r2 * (1. / 2 + r * (1. / 6));
    double middle = 1. / 24 + r * (1. / 120) + r2 * (1. / 720 + r * (1. / 5040));
    double high = 1. / 40320 + r * (1. / 362880) + r2 * (1. / 3628800 + r * (1. / 39916800)) + r4 * (1. / 479001600);
    Word power = {.bits = (shifted.bits + 1023) << 52};
    return (low + r4 * (middle + r4 * high)) * power.value;
}

/* For a positive normal x; NaN gives NaN. */
static inline double quick_log(double x) {
    Word word = {x};
    uint64_t exponent = (word.bits + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52;
    Word k = {.bits = exponent | 0x4330000000000000}, m = {.bits = word.bits - ((exponent - 1023) << 52)};
    double s = (m.value - 1) / (m.value + 1), t = s * s, t2 = t * t, t4 = t2 * t2;
    double low = 1 + t * (1. / 3) + t2 * (1. / 5 + t * (1. / 7));
    double high = 1. / 9 + t * (1. / 11) + t2 * (1. / 13 + t * (1. / 15)) + t4 * (1. / 17 + t * (1. / 19));
    return (k.value - (0x1p52 + 1023)) * 0.6931471805599453 + 2 * s * (low + t4 * high) + (x - x);
}

/* A matrix whose entry (i, j) is at[i * down + j * across]. */
typedef struct {
    const double *at;
    whole down, across;
} View;

/* As `multiply`, for only so many `columns` of b and c. */
void multiply_columns(double *c, View a, const double *b, whole rows, whole inner, whole columns, whole width, int add);

/* Set c (rows, width) to a (rows, inner) times b (inner, width), or add that to it. The width is padded. */
static inline void multiply(double *c, View a, const double *b, whole rows, whole inner, whole width, int add) {
    multiply_columns(c, a, b, rows, inner, width, width, add);
}

/* Invert the positive definite `a` (size, padded(size)) in place. Its pivots go to `pivots` (size,). */
void invert(double *a, whole size, double *pivots);
