/* Bands on the last two modes, read out at the readings, in one pass: only a few rows are held at a time. */
#include "modes.h"
#include "readings.h"

enum { SPARSE_ONE_IN = 7 }; /* with fewer readings, a sum for each beats a pass along the row */

typedef struct {
    Index rows, size, down_reach, along_reach;
    Index held, step, stride; /* how many source rows are held, and the distance between those and between `middle`'s */
    float *down_centre, *along_centre, *room, *source, *middle, *result;
} Planes;

static int open_planes(Planes *p, const float *down_column, const float *along_column) {
    p->held = MIN(p->rows, 4 * (2 * p->down_reach + ROWS));
    p->step = ROUND_UP(p->size, COLUMNS) | COLUMNS; /* an odd number of cache lines, so that rows share no cache set */
    p->stride = p->step + ROUND_UP(2 * p->along_reach + RUN, COLUMNS);
    p->down_centre = mirrored(down_column, p->down_reach, 0);
    p->along_centre = mirrored(along_column, p->along_reach, 0);
    p->room = calloc(COLUMNS + (p->held + 1) * p->step + (ROWS + 1) * p->stride, sizeof(float));
    if (!p->room) return 0;
    p->source = (float *)ROUND_UP((uintptr_t)p->room, 64);
    p->result = p->source + p->held * p->step;
    p->middle = p->result + p->step + ROUND_UP(p->along_reach, COLUMNS);
    return p->down_centre && p->along_centre;
}

static void close_planes(Planes *p) {
    free(p->room), free_mirrored(p->down_centre, p->down_reach), free_mirrored(p->along_centre, p->along_reach);
}

/* Along a fibre between zeros, at its readings only. */
KERNEL along_at(const float *fibre, const float *centre, Readings *out, Index place, Index size, Index reach) {
    float *next = out->next;
    for (Index done = 0; done < size; done += WORD)
        for (uint64_t word = bits_at(out->bits, place + done, MIN(WORD, size - done)); word; word &= word - 1) {
            const float *window = fibre + done + __builtin_ctzll(word);
            __m256 sum = _mm256_setzero_ps();
            for (Index lag = -reach; lag <= reach; lag += 8)
                sum = _mm256_fmadd_ps(_mm256_loadu_ps(centre + lag), _mm256_loadu_ps(window + lag), sum);
            *next++ = sum_lanes(sum);
        }
    out->next = next;
}

/* The product plus `scale` times `base`, and its inner product with `base`. Unless `whole`, the source is a vector. */
static AVX2 double at_readings(const Planes *p, Index entries, int whole, Readings source, Readings out,
                               const float *base, float scale, Part part) {
    double energy = 0;
    Index rows = p->rows, size = p->size, step = p->step;
    int sparse = (out.end - out.next) * SPARSE_ONE_IN < entries;
    Range own = range_of(part, entries, rows * size);
    Index skipped = count_bits(out.bits, 0, own.start);
    out.next += skipped, base += skipped, source.next += whole ? 0 : skipped;
    if (own.stop < entries) out.end = out.next + count_bits(out.bits, own.start, own.stop);
    for (Index plane = own.start; plane < own.stop; plane += rows * size)
        for (Index row = 0, first = 0, loaded = 0; row < rows; row += ROWS) {
            Index low = MAX(row - p->down_reach, 0), high = MIN(row + ROWS + p->down_reach, rows);
            if (high - first > p->held) {
                memmove(p->source, p->source + (low - first) * step, (loaded - low) * step * sizeof(float));
                first = low;
            }
            for (; loaded < high; loaded++) {
                float *target = p->source + (loaded - first) * step;
                if (whole)
                    memcpy(target, source.next + plane + loaded * size, size * sizeof(float));
                else
                    expand(&source, plane + loaded * size, size, target);
            }
            for (Index column = 0; column < size; column += COLUMNS)
                block(p->source + (low - first) * step + column, step, p->down_centre + low - row, high - low,
                      p->down_reach, p->middle + column, p->stride);
            float *results = out.next;
            for (Index i = 0; i < MIN(ROWS, rows - row); i++) {
                const float *fibre = p->middle + i * p->stride;
                Index place = plane + (row + i) * size;
                if (sparse)
                    along_at(fibre, p->along_centre, &out, place, size, p->along_reach);
                else {
                    along(fibre, p->along_centre, p->result, size, p->along_reach);
                    compress(&out, place, size, p->result);
                }
            }
            energy += weighted_sum(results, 1, scale, base, base, out.next - results);
            base += out.next - results;
        }
    return energy;
}
