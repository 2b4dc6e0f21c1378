/* What all the loops share. */
#pragma once
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <immintrin.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define AVX2 __attribute__((target("avx2,fma,f16c,popcnt")))
#define KERNEL static AVX2 void
#define INLINE static inline __attribute__((always_inline)) AVX2
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ROUND_UP(a, step) (((a) + (step) - 1) / (step) * (step))

enum { RUN = 64 };
typedef Py_ssize_t Index;

/* Which of several calls this is. They run at once, and none writes what another reads or writes. */
typedef struct { Index number, count; } Part;
typedef struct { Index start, stop; } Range;

/* A part's share of `size` indices. It starts at a multiple of `step`, and is empty or at least that long. */
static inline Range range_of(Part part, Index size, Index step) {
    Index steps = size / step, stop = steps * (part.number + 1) / part.count * step;
    return (Range){steps * part.number / part.count * step, part.number + 1 < part.count ? stop : size};
}

static inline AVX2 float sum_lanes(__m256 values) {
    __m128 half = _mm_add_ps(_mm256_castps256_ps128(values), _mm256_extractf128_ps(values, 1));
    half = _mm_add_ps(half, _mm_movehl_ps(half, half));
    return _mm_cvtss_f32(_mm_add_ss(half, _mm_movehdup_ps(half)));
}
