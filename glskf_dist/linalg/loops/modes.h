/* Multiplying one mode of a tensor by a symmetric Toeplitz band, or by a small matrix. */
#pragma once
#include "readings.h"

enum { ROWS = 6, COLUMNS = 16, CACHED_COLUMNS = 1024 };
enum { FEW_ROWS = 4, PIECE = 16 * WORD };

/* Add one source row to the result rows `first` to `last`. */
INLINE void add_row(const float *source, const float *weight, int first, int last, __m256 *left, __m256 *right) {
    __m256 a = _mm256_loadu_ps(source), b = _mm256_loadu_ps(source + 8);
#pragma GCC unroll 6
    for (int i = first; i <= last; i++) {
        __m256 w = _mm256_broadcast_ss(weight - i);
        left[i] = _mm256_fmadd_ps(w, a, left[i]);
        right[i] = _mm256_fmadd_ps(w, b, right[i]);
    }
}

/* ROWS x COLUMNS results in registers. `weight[k - i]` is the matrix's entry for result row i and source row k. */
INLINE void block(const float *source, Index step, const float *weight, Index count, Index reach, float *out,
                  Index stride) {
    __m256 left[ROWS] = {0}, right[ROWS] = {0};
    /* Away from the matrix's ends, the first and last source rows reach only some of the results. */
    Index corner = count == 2 * reach + ROWS && count >= 2 * ROWS ? ROWS - 1 : 0;
    if (corner)
#pragma GCC unroll 5
        for (int k = 0; k < ROWS - 1; k++, source += step) add_row(source, weight++, 0, k, left, right);
    for (Index k = 2 * corner; k < count; k++, source += step) add_row(source, weight++, 0, ROWS - 1, left, right);
    if (corner)
#pragma GCC unroll 5
        for (int k = 1; k < ROWS; k++, source += step) add_row(source, weight++, k, ROWS - 1, left, right);
#pragma GCC unroll 6
    for (int i = 0; i < ROWS; i++) {
        _mm256_storeu_ps(out + i * stride, left[i]);
        _mm256_storeu_ps(out + i * stride + 8, right[i]);
    }
}

/* Down some columns of a size x after matrix. A block that would stick out moves back, and repeats some results. */
KERNEL down(const float *source, const float *centre, float *out, Index size, Index after, Index reach, Range columns) {
    for (Index start = 0; start < size; start += ROWS) {
        Index row = MIN(start, size - ROWS), low = MAX(row - reach, 0), high = MIN(row + ROWS + reach, size);
        for (Index next = columns.start; next < columns.stop; next += COLUMNS) {
            Index column = MIN(next, columns.stop - COLUMNS);
            block(source + low * after + column, after, centre + low - row, high - low, reach,
                  out + row * after + column, after);
        }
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

/* A square matrix times `count` columns, at least COLUMNS. Rows are `step` apart, and in `out` `after` apart. */
INLINE void mix_columns(const float *source, Index step, const float *matrix, float *out, Index size, Index after,
                        Index count) {
    for (Index next = 0; next < count; next += COLUMNS) {
        Index first = MIN(next, count - COLUMNS);
        for (Index row = 0; row < size; row++) {
            __m256 left = _mm256_setzero_ps(), right = left;
            for (Index k = 0; k < size; k++) {
                __m256 w = _mm256_broadcast_ss(matrix + row * size + k);
                left = _mm256_fmadd_ps(w, _mm256_loadu_ps(source + first + k * step), left);
                right = _mm256_fmadd_ps(w, _mm256_loadu_ps(source + first + k * step + 8), right);
            }
            _mm256_storeu_ps(out + first + row * after, left);
            _mm256_storeu_ps(out + first + row * after + 8, right);
        }
    }
}

KERNEL mixed(const float *tensor, const float *matrix, float *out, Index entries, Index size, Index after) {
    for (Index start = 0; start < entries; start += size * after)
        mix_columns(tensor + start, after, matrix, out + start, size, after, after);
}

/* The same on the first mode, from a vector over the readings. Only a piece of each padded row is held at a time. */
KERNEL mixed_readings(Readings vector, const float *matrix, float *out, Index size, Index after, Part part) {
    Readings rows[FEW_ROWS];
    float pieces[FEW_ROWS][PIECE + COLUMNS];
    Range own = range_of(part, after, COLUMNS);
    for (Index row = 0, counted = 0; row < size; row++) {
        vector.next += count_bits(vector.bits, counted, row * after + own.start);
        rows[row] = vector, counted = row * after + own.start;
    }
    for (Index done = own.start, count; done < own.stop; done += count) {
        count = own.stop - done < PIECE + COLUMNS ? own.stop - done : PIECE;
        for (Index row = 0; row < size; row++) expand(rows + row, row * after + done, count, pieces[row]);
        mix_columns(pieces[0], PIECE + COLUMNS, matrix, out + done, size, after, count);
    }
}
