/* Summing out one mode of a tensor that is mostly zero. */
#include "common.h"

enum { PANEL = 56 };

/* One bit for each nonzero among the first `count` values, of at most 64. */
static inline AVX2 uint64_t nonzeros(const float *values, Index count) {
    uint64_t bits = 0;
    Index i = 0;
    for (; i + 8 <= count; i += 8) {
        __m256 flags = _mm256_cmp_ps(_mm256_loadu_ps(values + i), _mm256_setzero_ps(), _CMP_NEQ_UQ);
        bits |= (uint64_t)_mm256_movemask_ps(flags) << i;
    }
    for (; i < count; i++) bits |= (uint64_t)(values[i] != 0) << i;
    return bits;
}

typedef struct { int32_t row; float weight; } Entry;

/* `fibres` lists of entries, `size` apart, each summed against the rows of the matrix, a panel of columns at a time. */
KERNEL sum_lists(const Entry *lists, const Index *counts, Index fibres, Index size, const float *panels, Index width,
                 float *out) {
    for (Index column = 0; column < width; column += PANEL, panels += size * PANEL)
        for (Index fibre = 0; fibre < fibres; fibre++) {
            __m256 sums[PANEL / 8] = {0};
            for (const Entry *entry = lists + fibre * size, *end = entry + counts[fibre]; entry < end; entry++) {
                const float *row = panels + (Index)entry->row * PANEL;
                __m256 w = _mm256_set1_ps(entry->weight);
#pragma GCC unroll 7
                for (int i = 0; i < PANEL / 8; i++) sums[i] = _mm256_fmadd_ps(w, _mm256_loadu_ps(row + 8 * i), sums[i]);
            }
            float result[PANEL];
#pragma GCC unroll 7
            for (int i = 0; i < PANEL / 8; i++) _mm256_storeu_ps(result + 8 * i, sums[i]);
            memcpy(out + fibre * width + column, result, MIN(PANEL, width - column) * sizeof(float));
        }
}

/* List the nonzero entries of up to RUN fibres at a time, then sum them. `panels` starts as zeros. */
KERNEL sparse_sums(const float *tensor, const float *matrix, float *out, Index total, Index size, Index after,
                   Index width, float *panels, Entry *lists) {
    for (Index row = 0; row < size; row++)
        for (Index column = 0; column < width; column += PANEL)
            memcpy(panels + column * size + row * PANEL, matrix + row * width + column,
                   MIN(PANEL, width - column) * sizeof(float));
    for (Index done = 0, fibres; done < total; done += fibres) {
        const float *first = tensor + done / after * size * after + done % after;
        Index counts[RUN] = {0};
        fibres = MIN(RUN, after == 1 ? total - done : after - done % after);
        for (Index fibre = 0; after == 1 && fibre < fibres; fibre++)
            for (Index start = 0; start < size; start += RUN)
                for (uint64_t bits = nonzeros(first + fibre * size + start, MIN(RUN, size - start)); bits;
                     bits &= bits - 1) {
                    Index row = start + __builtin_ctzll(bits);
                    lists[fibre * size + counts[fibre]++] = (Entry){row, first[fibre * size + row]};
                }
        for (Index row = 0; after > 1 && row < size; row++)
            for (uint64_t bits = nonzeros(first + row * after, fibres); bits; bits &= bits - 1) {
                Index fibre = __builtin_ctzll(bits);
                lists[fibre * size + counts[fibre]++] = (Entry){row, first[row * after + fibre]};
            }
        sum_lists(lists, counts, fibres, size, panels, width, out + done * width);
    }
}
