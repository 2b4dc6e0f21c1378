/* Moving values between a tensor and a vector over its readings, eight entries at a time. */
#pragma once
#include "common.h"

enum { SPARE_BYTES = 8 }; /* after the last bit, so that a whole word can be read anywhere */
enum { SHORT_SUM = 2048 }; /* terms that are added in float32 */
enum { AHEAD = 512 };      /* values between those being read and those being fetched */

/* One bit for each entry of the tensor, and a cursor in the vector. */
typedef struct { const uint8_t *bits; float *next, *end; } Readings;

/* By byte of bits: the rank of each lane among the readings, or -1; and the lane of each rank. */
static _Alignas(32) int32_t ranks[256][8], lanes[256][8];

static void list_lanes(void) {
    for (int byte = 0; byte < 256; byte++)
        for (int lane = 0, rank = 0; lane < 8; lane++) {
            ranks[byte][lane] = byte >> lane & 1 ? rank : -1;
            if (byte >> lane & 1) lanes[byte][rank++] = lane;
        }
}

/* The bits of `count` entries from `place` on, at most WORD. */
enum { WORD = 56 };
static inline uint64_t bits_at(const uint8_t *bits, Index place, Index count) {
    uint64_t word;
    memcpy(&word, bits + (place >> 3), sizeof word);
    return word >> (place & 7) & (((uint64_t)1 << count) - 1);
}

static AVX2 Index count_bits(const uint8_t *bits, Index place, Index stop) {
    Index count = 0;
    for (; place < stop; place += WORD) count += __builtin_popcountll(bits_at(bits, place, MIN(WORD, stop - place)));
    return count;
}

INLINE float *expand_byte(uint8_t byte, float *next, float *out) {
    __m256i rank = _mm256_load_si256((const __m256i *)ranks[byte]);
    __m256 values = _mm256_permutevar8x32_ps(_mm256_loadu_ps(next), rank);
    _mm256_storeu_ps(out, _mm256_blendv_ps(values, _mm256_setzero_ps(), _mm256_castsi256_ps(rank)));
    return next + __builtin_popcount(byte);
}

/* The next readings into `out`, which stands for `count` entries from `place` on. Gaps become zeros. */
KERNEL expand(Readings *readings, Index place, Index count, float *out) {
    const uint8_t *bits = readings->bits;
    float *next = readings->next, *end = readings->end;
    Index done = 0;
    for (; done + WORD <= count && end - next >= WORD; done += WORD) {
        uint64_t word = bits_at(bits, place + done, WORD);
        _mm_prefetch(next + AHEAD, _MM_HINT_T0), _mm_prefetch(next + AHEAD + 16, _MM_HINT_T0);
        _mm_prefetch(next + AHEAD + 32, _MM_HINT_T0);
#pragma GCC unroll 7
        for (int lane = 0; lane < WORD; lane += 8) next = expand_byte(word >> lane, next, out + done + lane);
    }
    for (; done + 8 <= count && end - next >= 8; done += 8)
        next = expand_byte(bits_at(bits, place + done, 8), next, out + done);
    for (; done < count; done++) out[done] = bits_at(bits, place + done, 1) ? *next++ : 0;
    readings->next = next;
}

INLINE float *compress_byte(uint8_t byte, float *next, const float *source) {
    __m256i order = _mm256_load_si256((const __m256i *)lanes[byte]);
    _mm256_storeu_ps(next, _mm256_permutevar8x32_ps(_mm256_loadu_ps(source), order));
    return next + __builtin_popcount(byte);
}

/* The reverse. It may overwrite later values of the vector too. */
KERNEL compress(Readings *readings, Index place, Index count, const float *source) {
    const uint8_t *bits = readings->bits;
    float *next = readings->next, *end = readings->end;
    Index done = 0;
    for (; done + WORD <= count && end - next >= WORD; done += WORD) {
        uint64_t word = bits_at(bits, place + done, WORD);
#pragma GCC unroll 7
        for (int lane = 0; lane < WORD; lane += 8) next = compress_byte(word >> lane, next, source + done + lane);
    }
    for (; done + 8 <= count && end - next >= 8; done += 8)
        next = compress_byte(bits_at(bits, place + done, 8), next, source + done);
    for (; done < count; done++)
        if (bits_at(bits, place + done, 1)) *next++ = source[done];
    readings->next = next;
}

/* Set `target` to `own` times itself plus `scale` times `other`. Returns the result's inner product with `probe`. */
static AVX2 double weighted_sum(float *target, float own, float scale, const float *other, const float *probe,
                                Index count) {
    double total = 0;
    Index i = 0;
    while (i + 32 <= count) {
        __m256 sums[4] = {0};
        for (Index stop = MIN(i + SHORT_SUM, count); i + 32 <= stop; i += 32)
#pragma GCC unroll 4
            for (int k = 0; k < 4; k++) {
                __m256 value = own * _mm256_loadu_ps(target + i + 8 * k) + scale * _mm256_loadu_ps(other + i + 8 * k);
                _mm256_storeu_ps(target + i + 8 * k, value);
                sums[k] += value * (probe == target ? value : _mm256_loadu_ps(probe + i + 8 * k));
            }
        total += sum_lanes(sums[0] + sums[1] + sums[2] + sums[3]);
    }
    for (; i < count; i++) target[i] = own * target[i] + scale * other[i], total += target[i] * probe[i];
    return total;
}
