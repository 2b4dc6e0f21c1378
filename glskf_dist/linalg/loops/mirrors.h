/* Splitting rows into their even and odd parts about the middle, and joining those again. */
#pragma once
#include "common.h"

INLINE __m256 reversed(__m256 values) {
    return _mm256_permutevar8x32_ps(values, _mm256_setr_epi32(7, 6, 5, 4, 3, 2, 1, 0));
}

/* The first half of each row, plus and minus its mirror image. A half of an odd size includes the middle. */
KERNEL split_rows(const float *whole, float *even, float *odd, Index rows, Index size) {
    Index half = (size + 1) / 2;
    for (; rows--; whole += size, even += half, odd += half) {
        Index i = 0;
        for (; i + 8 <= half; i += 8) {
            __m256 first = _mm256_loadu_ps(whole + i), mirror = reversed(_mm256_loadu_ps(whole + size - 8 - i));
            _mm256_storeu_ps(even + i, _mm256_add_ps(first, mirror));
            _mm256_storeu_ps(odd + i, _mm256_sub_ps(first, mirror));
        }
        for (; i < half; i++) {
            even[i] = whole[i] + whole[size - 1 - i];
            odd[i] = whole[i] - whole[size - 1 - i];
        }
    }
}

/* Rows that begin with the sum of the two halves, and end with their difference in reverse. */
KERNEL join_rows(float *whole, const float *even, const float *odd, Index rows, Index size) {
    Index half = (size + 1) / 2;
    for (; rows--; whole += size, even += half, odd += half) {
        Index i = 0;
        for (; i + 8 <= half; i += 8) {
            __m256 first = _mm256_loadu_ps(even + i), second = _mm256_loadu_ps(odd + i);
            _mm256_storeu_ps(whole + i, _mm256_add_ps(first, second));
            _mm256_storeu_ps(whole + size - 8 - i, reversed(_mm256_sub_ps(first, second)));
        }
        for (; i < half; i++) {
            whole[i] = even[i] + odd[i];
            whole[size - 1 - i] = even[i] - odd[i];
        }
    }
}
