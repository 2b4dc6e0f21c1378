/* The root G of neighbours.py: its entries, and the product G' G x.
 *
 * By rows, G has LINKS floats and columns for each reading, its own last. By diagonals, it has one half-precision
 * float for each entry of the tensor and each offset, zero last, in the order (chunk, offset, entry of the chunk).
 */
#include <math.h>
#include "readings.h"

enum { LINKS = 5, OWN = LINKS - 1, CHUNK = 512 };

typedef struct { const int64_t *offsets; Index count, margin; } Stencil;

/* Entry (i, j) of a mode's matrix is `values[start + step * i + j]`, so a step of -1 makes it Toeplitz. */
typedef struct { int64_t start, step; } Table;

typedef struct {
    Index modes, terms;
    const int64_t *shape;
    const Table *tables;
    const double *values;
    double gamma;
} Covariance;

/* One row of G, from the index of each member on each mode. All members from `found` on are the reading itself. */
static inline AVX2 void solve_row(const Covariance *c, const int32_t *const *at, int found, double *weights) {
    double joint[LINKS][LINKS] = {0};
    for (Index term = 0; term < c->terms; term++) {
        double product[LINKS][LINKS] = {{1}, {1, 1}, {1, 1, 1}, {1, 1, 1, 1}, {1, 1, 1, 1, 1}};
        for (Index mode = 0; mode < c->modes; mode++) {
            Table table = c->tables[term * c->modes + mode];
#pragma GCC unroll 5
            for (int i = 0; i < LINKS; i++) {
                const double *row = c->values + table.start + table.step * at[i][mode];
#pragma GCC unroll 5
                for (int j = 0; j <= i; j++) product[i][j] *= row[at[j][mode]];
            }
        }
#pragma GCC unroll 5
        for (int i = 0; i < LINKS; i++)
#pragma GCC unroll 5
            for (int j = 0; j <= i; j++) joint[i][j] += product[i][j];
    }
#pragma GCC unroll 5
    for (int i = 0; i < LINKS; i++) joint[i][i] = joint[i][i] * (1 + 1e-9) + c->gamma;
#pragma GCC unroll 4
    for (int pivot = 0; pivot < OWN; pivot++) {
        double inverse = (pivot < found) / joint[pivot][pivot];
#pragma GCC unroll 4
        for (int i = OWN; i > pivot; i--) {
            double ratio = joint[i][pivot] * inverse;
#pragma GCC unroll 4
            for (int j = pivot + 1; j <= i; j++) joint[i][j] -= ratio * joint[j][pivot];
            joint[i][pivot] = ratio;
        }
    }
    weights[OWN] = 1 / sqrt(MAX(joint[OWN][OWN], c->gamma));
#pragma GCC unroll 4
    for (int i = OWN - 1; i >= 0; i--) {
        weights[i] = 0;
#pragma GCC unroll 4
        for (int later = i + 1; later < LINKS; later++) weights[i] -= joint[later][i] * weights[later];
    }
}

static inline AVX2 uint16_t half_of(double value, double least) {
    return _cvtss_sh((float)MAX(least, MIN(value, 65504)), _MM_FROUND_TO_NEAREST_INT);
}

/* `scale` times G, by rows, or without `columns` by diagonals that start as zeros. Returns 0 for want of memory. */
static AVX2 int fill_root(const Covariance *c, const Stencil *stencil, const uint8_t *bits, Index entries,
                          double scale, void *weights, int32_t *columns, Part part) {
    /* Rings over the last entries: the number of each reading, counted from 1, and by that number its indices. */
    Range rows = range_of(part, entries, 1);
    Index first = MAX(rows.start - stencil->margin, 0);
    Index ring = 1, modes = c->modes, row = count_bits(bits, 0, first), last = 0;
    while (ring <= stencil->margin + WORD) ring *= 2;
    int32_t *numbers = calloc(ring * (1 + modes), sizeof(int32_t)), *indices = numbers + ring;
    if (!numbers) return 0;
    for (Index start = first; start < rows.stop; start += WORD) {
        for (Index lane = 0; lane < WORD; lane++) numbers[(start + lane) & (ring - 1)] = 0;
        for (uint64_t word = bits_at(bits, start, MIN(WORD, rows.stop - start)); word; word &= word - 1) {
            Index place = start + __builtin_ctzll(word), slots[LINKS];
            const int32_t *before = indices + (row & (ring - 1)) * modes, *at[LINKS];
            int32_t *own = indices + (++row & (ring - 1)) * modes, members[LINKS];
            uint32_t carry = place - last;
            for (Index mode = modes - 1; mode >= 0; mode--) {
                uint32_t index = before[mode] + carry, size = c->shape[mode];
                carry = index < size ? 0 : index / size;
                own[mode] = index - carry * size;
            }
            last = place, numbers[place & (ring - 1)] = row;
            if (place < rows.start) continue;
            int found = 0;
            for (Index slot = 0; slot < stencil->count && found < OWN; slot++) {
                members[found] = numbers[(place - stencil->offsets[slot]) & (ring - 1)], slots[found] = slot;
                found += members[found] != 0;
            }
            for (int i = 0; i < LINKS; i++) {
                members[i] = i < found ? members[i] : row;
                at[i] = indices + (members[i] & (ring - 1)) * modes;
            }
            double solved[LINKS];
            solve_row(c, at, found, solved);
            if (columns)
                for (int i = 0; i < LINKS; i++) {
                    ((float *)weights)[(row - 1) * LINKS + i] = scale * solved[i];
                    columns[(row - 1) * LINKS + i] = members[i] - 1;
                }
            else {
                uint16_t *entry = (uint16_t *)weights + place / CHUNK * CHUNK * (stencil->count + 1) + place % CHUNK;
                for (int i = 0; i < found; i++) entry[slots[i] * CHUNK] = half_of(scale * solved[i], -65504);
                entry[stencil->count * CHUNK] = half_of(scale * solved[OWN], 1e-7); /* above zero: G stays regular */
            }
        }
    }
    free(numbers);
    return 1;
}

/* Each product returns |G x|^2, or -1 if it fails: this one at a column past the diagonal. */
static AVX2 double row_gram(const float *restrict weights, const uint32_t *restrict columns,
                            const float *restrict vector, float *restrict out, Index count) {
    double energy = 0;
    for (Index row = 0; row < count; row++, weights += LINKS, columns += LINKS) {
        uint32_t a = columns[0], b = columns[1], c = columns[2], d = columns[3];
        if (a > row || b > row || c > row || d > row) return -1;
        float sum = (weights[0] * vector[a] + weights[1] * vector[b]) +
                    (weights[2] * vector[c] + weights[3] * vector[d] + weights[OWN] * vector[row]);
        out[row] = weights[OWN] * sum, energy += sum * sum;
        out[a] += weights[0] * sum, out[b] += weights[1] * sum, out[c] += weights[2] * sum, out[d] += weights[3] * sum;
    }
    return energy;
}

static inline AVX2 __m256 halves(const uint16_t *weights) {
    return _mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)weights));
}

/* One chunk of rows of G: its part of the product with `x` is added to `y`, which is set from the chunk's start on. */
static AVX2 float chunk_gram(const uint16_t *weights, const Stencil *stencil, float scale, const float *x, float *y) {
    const uint16_t *own = weights + stencil->count * CHUNK;
    const uint16_t *ahead = own + CHUNK; /* the next chunk is fetched evenly, as this one is worked on */
    __m256 errors[CHUNK / 8], energy = _mm256_setzero_ps();
    for (Index start = 0; start < CHUNK; start += RUN) {
        __m256 sums[RUN / 8] = {0};
        for (Index slot = 0; slot <= stencil->count; slot++) {
            const float *source = x + start - (slot < stencil->count ? stencil->offsets[slot] : 0);
            _mm_prefetch(ahead, _MM_HINT_T1), ahead += 32;
#pragma GCC unroll 8
            for (int i = 0; i < RUN / 8; i++)
                sums[i] += halves(weights + slot * CHUNK + start + 8 * i) * _mm256_loadu_ps(source + 8 * i);
        }
#pragma GCC unroll 8
        for (int i = 0; i < RUN / 8; i++) {
            errors[start / 8 + i] = scale * sums[i], energy += errors[start / 8 + i] * sums[i];
            _mm256_storeu_ps(y + start + 8 * i, halves(own + start + 8 * i) * errors[start / 8 + i]);
        }
    }
    for (Index slot = 0; slot < stencil->count; slot++, weights += CHUNK) {
        float *target = y - stencil->offsets[slot];
        for (Index start = 0; start < CHUNK; start += RUN) {
            _mm_prefetch(ahead, _MM_HINT_T1), ahead += 32;
#pragma GCC unroll 8
            for (Index i = start; i < start + RUN; i += 8)
                _mm256_storeu_ps(target + i, _mm256_loadu_ps(target + i) + halves(weights + i) * errors[i / 8]);
        }
    }
    return sum_lanes(energy);
}

/* `scale` times the product, through two windows that slide over the tensor. */
static AVX2 double diagonal_gram(const uint16_t *weights, const Stencil *stencil, float scale, Readings vector,
                                 Readings out, Index entries) {
    Index margin = ROUND_UP(stencil->margin, 16), head = margin, done = 0;
    Index length = margin + ROUND_UP(MIN(3 * margin + 4 * CHUNK, entries), CHUNK);
    float *room = calloc(2 * length + 16, sizeof(float)), *x = (float *)ROUND_UP((uintptr_t)room, 64), *y = x + length;
    if (!room) return -1;
    Index start = 0;
    double energy = 0;
    for (; start < entries; start += CHUNK, head += CHUNK, weights += (stencil->count + 1) * CHUNK) {
        if (head == length) {
            compress(&out, done, start - margin - done, y + head - (start - done));
            memmove(x, x + head - margin, margin * sizeof(float));
            memmove(y, y + head - margin, margin * sizeof(float));
            done = start - margin, head = margin;
        }
        expand(&vector, start, MIN(CHUNK, entries - start), x + head);
        energy += chunk_gram(weights, stencil, scale, x + head, y + head);
    }
    compress(&out, done, entries - done, y + head - (start - done));
    free(room);
    return energy;
}
