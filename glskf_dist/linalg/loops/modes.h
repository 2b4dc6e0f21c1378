/* Multiplying one mode of a tensor by a symmetric Toeplitz band, or by a small matrix. */
#pragma once
#include "widths.h"

enum { COLUMNS = 16, CACHED_COLUMNS = 1024 };
enum { FEW_ROWS = 4 };

/* ROWS rows of a band's product, on at least COLUMNS columns. The last ones move back, and repeat some results. */
INLINE void band(const float *source, Index step, const float *weight, Index count, Index reach, float *out,
                 Index stride, Range columns) {
    Index next = columns.start;
    for (; is_wide && next + 2 * COLUMNS <= columns.stop; next += 2 * COLUMNS)
        band_16(source + next, step, weight, count, reach, out + next, stride);
    for (; next < columns.stop; next += COLUMNS) {
        Index column = MIN(next, columns.stop - COLUMNS);
        band_8(source + column, step, weight, count, reach, out + column, stride);
    }
}

/* Down some columns of a size x after matrix. The last rows too move back. */
KERNEL down(const float *source, const float *centre, float *out, Index size, Index after, Index reach, Range columns) {
    for (Index start = 0; start < size; start += ROWS) {
        Index row = MIN(start, size - ROWS), low = MAX(row - reach, 0), high = MIN(row + ROWS + reach, size);
        band(source + low * after, after, centre + low - row, high - low, reach, out + row * after, after, columns);
    }
}

/* Add `taps` lags that are 8 apart to RUN results: they read the same vectors, each of which is loaded once. */
INLINE void add_lags(const float *source, const float *weight, int taps, __m256 *sums) {
    __m256 w[3];
#pragma GCC unroll 3
    for (int tap = 0; tap < taps; tap++) w[tap] = _mm256_broadcast_ss(weight + 8 * tap);
#pragma GCC unroll 10
    for (int j = 0; j < RUN / 8 + taps - 1; j++) {
        __m256 values = _mm256_loadu_ps(source + 8 * j);
        __asm__("" : "+x"(values)); /* or the compiler loads it anew for each use */
#pragma GCC unroll 3
        for (int tap = 0; tap < taps; tap++)
            if (j >= tap && j - tap < RUN / 8) sums[j - tap] = _mm256_fmadd_ps(w[tap], values, sums[j - tap]);
    }
}

/* Along one fibre, which has `reach` zeros before it and `reach + RUN` after it. */
KERNEL along(const float *fibre, const float *centre, float *out, Index size, Index reach) {
    for (Index start = 0; start < size; start += RUN) {
        __m256 sums[RUN / 8] = {0};
        for (Index first = -reach; first <= reach; first += 24) {
            Index lag = first, stop = MIN(first + 7, reach);
            for (; lag <= stop && lag + 16 <= reach; lag++) add_lags(fibre + start + lag, centre + lag, 3, sums);
            for (; lag <= stop && lag + 8 <= reach; lag++) add_lags(fibre + start + lag, centre + lag, 2, sums);
            for (; lag <= stop; lag++) add_lags(fibre + start + lag, centre + lag, 1, sums);
        }
        float rest[RUN], *target = start + RUN <= size ? out + start : rest;
#pragma GCC unroll 8
        for (int i = 0; i < RUN / 8; i++) _mm256_storeu_ps(target + 8 * i, sums[i]);
        if (target == rest) memcpy(out + start, rest, (size - start) * sizeof(float));
    }
}

/* The kernel at lags -reach..reach around the returned centre, with RUN zeros on each side and `extra` more after. */
static float *mirrored(const float *column, Index reach, Index extra) {
    float *room = calloc(2 * (reach + RUN) + 1 + extra, sizeof(float));
    if (!room) return NULL;
    float *centre = room + reach + RUN;
    for (Index lag = 0; lag <= reach; lag++) centre[lag] = centre[-lag] = column[lag];
    return centre;
}

static void free_mirrored(float *centre, Index reach) {
    if (centre) free(centre - reach - RUN);
}

KERNEL everywhere(const float *tensor, float *centre, float *out, Index entries, Index size, Index after, Index reach,
                  Part part) {
    float *padded = centre + reach + RUN + 1;
    Index strips = (after + CACHED_COLUMNS - 1) / CACHED_COLUMNS;
    Range own = range_of(part, entries / size / after * strips, 1);
    for (Index strip = own.start; strip < own.stop; strip++) {
        Index start = strip / strips * size * after;
        if (after == 1)
            along(memcpy(padded + reach, tensor + start, size * sizeof(float)), centre, out + start, size, reach);
        else
            down(tensor + start, centre, out + start, size, after, reach,
                 range_of((Part){strip % strips, strips}, after, COLUMNS));
    }
}

/* With a constant size, the compiler unrolls a function's inner loops and keeps the matrix in registers. */
#define FOR_FEW_ROWS(size, call)                                                                                      \
    switch (size) {                                                                                                   \
    case 1: { enum { size = 1 }; call; break; }                                                                       \
    case 2: { enum { size = 2 }; call; break; }                                                                       \
    case 3: { enum { size = 3 }; call; break; }                                                                       \
    case 4: { enum { size = 4 }; call; break; }                                                                       \
    }

INLINE void mix_columns(const float *restrict source, Index step, const float *restrict matrix, float *restrict out,
                        int size, Index after, Index count) {
    for (Index next = 0; next < count; next += 8) {
        Index first = MIN(next, count - 8);
        for (int row = 0; row < size; row++) {
            __m256 sum = _mm256_setzero_ps();
            for (int k = 0; k < size; k++) sum += matrix[row * size + k] * _mm256_loadu_ps(source + first + k * step);
            _mm256_storeu_ps(out + first + row * after, sum);
        }
    }
}

/* A matrix of up to FEW_ROWS times `count` columns, at least 8. Rows are `step` apart, and in `out` `after` apart. */
KERNEL mix_rows(const float *source, Index step, const float *matrix, float *out, Index size, Index after,
                Index count) {
    FOR_FEW_ROWS(size, mix_columns(source, step, matrix, out, size, after, count))
}

KERNEL mixed(const float *tensor, const float *matrix, float *out, Index entries, Index size, Index after) {
    for (Index start = 0; start < entries; start += size * after)
        mix_rows(tensor + start, after, matrix, out + start, size, after, after);
}

/* Each of `count` columns times its scale and the matrix of its label. */
INLINE void mix_labelled(const float *restrict source, const float *matrices, const uint8_t *labels,
                         const float *scales, float *restrict out, int size, Index count) {
    for (Index j = 0; j < count; j++)
        for (int row = 0; row < size; row++) {
            const float *weights = matrices + (labels[j] * size + row) * size;
            float sum = weights[0] * source[j];
            for (int k = 1; k < size; k++) sum += weights[k] * source[k * count + j];
            out[row * count + j] = sum * scales[j];
        }
}

KERNEL mixed_by_label(const float *source, const float *matrices, const uint8_t *labels, const float *scales,
                      float *out, Index size, Index count) {
    FOR_FEW_ROWS(size, mix_labelled(source, matrices, labels, scales, out, size, count))
}
