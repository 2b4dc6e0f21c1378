/* Bands on the last two modes and a small matrix on the first, read out at the readings, in one pass.
 *
 * The indices of the first mode are the channels. They advance together, and only a few rows of each are held.
 */
#include "modes.h"
#include "readings.h"

enum { SPARSE_ONE_IN = 7 }; /* with fewer readings, a sum for each beats a pass along the row */

typedef struct {
    Index channels, rows, size, down_reach, along_reach;
    const float *matrix;
    Index held, step, stride; /* how many source rows are held, and the distance between those and between `middle`'s */
    float *down_centre, *along_centre, *room, *source, *result, *middle, *mixed;
} Planes;

static int open_planes(Planes *p, const float *down_column, const float *along_column) {
    p->held = MIN(p->rows, 3 * (2 * p->down_reach + ROWS));
    p->step = ROUND_UP(p->size, COLUMNS) | COLUMNS; /* an odd number of cache lines, so that rows share no cache set */
    p->stride = p->step + ROUND_UP(2 * p->along_reach + RUN, COLUMNS);
    p->down_centre = mirrored(down_column, p->down_reach, 0);
    p->along_centre = mirrored(along_column, p->along_reach, 0);
    Index held = p->channels * p->held;
    p->room = calloc(COLUMNS + (held + 1) * p->step + (p->channels * (ROWS + 1) + 1) * p->stride, sizeof(float));
    if (!p->room) return 0;
    p->source = (float *)ROUND_UP((uintptr_t)p->room, 64);
    p->result = p->source + held * p->step;
    p->middle = p->result + p->step + ROUND_UP(p->along_reach, COLUMNS);
    p->mixed = p->middle + p->channels * ROWS * p->stride;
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

/* A cursor for each channel, at the reading that follows its first `place` entries. */
static AVX2 void seek(const Planes *p, Readings vector, Index layer, Index place, Readings *cursors) {
    for (Index channel = 0, counted = 0; channel < p->channels; channel++) {
        vector.next += count_bits(vector.bits, counted, channel * layer + place);
        cursors[channel] = vector, counted = channel * layer + place;
    }
}

/* The first entry of a block of ROWS rows, within a channel. */
static Index place_of(const Planes *p, Index block) {
    Index blocks_a_plane = (p->rows + ROWS - 1) / ROWS;
    return (block / blocks_a_plane * p->rows + block % blocks_a_plane * ROWS) * p->size;
}

/* Mix row `i` of `middle` across the channels, and put its product with the last band into the cursors `out`. */
INLINE void finish_row(const Planes *p, Index i, Index layer, Index place, int sparse, Readings *out) {
    Index size = p->size, stride = p->stride;
    const float *fibres = p->middle + i * stride;
    if (p->channels > 1) {
        mix_rows(fibres, ROWS * stride, p->matrix, p->mixed, p->channels, stride, ROUND_UP(size, COLUMNS));
        fibres = p->mixed;
    }
    for (Index channel = 0; channel < p->channels; channel++, fibres += stride, place += layer)
        if (sparse)
            along_at(fibres, p->along_centre, out + channel, place, size, p->along_reach);
        else {
            along(fibres, p->along_centre, p->result, size, p->along_reach);
            compress(out + channel, place, size, p->result);
        }
}

/* The product plus `scale` times `base`, and its inner product with `base`. Unless `whole`, the source is a vector. */
static AVX2 double at_readings(const Planes *p, Index entries, int whole, Readings source, Readings out,
                               const float *base, float scale, Part part) {
    double energy = 0;
    Index channels = p->channels, rows = p->rows, size = p->size, step = p->step, layer = entries / channels;
    int sparse = (out.end - out.next) * SPARSE_ONE_IN < entries;
    Range own = range_of(part, layer / size / rows * ((rows + ROWS - 1) / ROWS), 1);
    Readings sources[FEW_ROWS], outs[FEW_ROWS], ends[FEW_ROWS];
    seek(p, out, layer, place_of(p, own.start), outs);
    seek(p, out, layer, place_of(p, own.stop), ends);
    for (Index channel = 0; channel < channels; channel++) outs[channel].end = ends[channel].next;
    for (Index block = own.start, first = 0, loaded = 0; block < own.stop; block++) {
        Index place = place_of(p, block), row = place / size % rows, plane = place - row * size;
        Index low = MAX(row - p->down_reach, 0), high = MIN(row + ROWS + p->down_reach, rows);
        if (!row || block == own.start) first = loaded = low;
        if (!whole && block == own.start) seek(p, source, layer, plane + low * size, sources);
        Index dropped = high - first > p->held ? low - first : 0;
        first += dropped;
        for (Index channel = 0; channel < channels; channel++) {
            float *held = p->source + channel * p->held * step;
            if (dropped) memmove(held, held + dropped * step, (loaded - first) * step * sizeof(float));
            for (Index next = loaded; next < high; next++) {
                Index from = channel * layer + plane + next * size;
                if (whole)
                    memcpy(held + (next - first) * step, source.next + from, size * sizeof(float));
                else
                    expand(sources + channel, from, size, held + (next - first) * step);
            }
            band(held + (low - first) * step, step, p->down_centre + low - row, high - low, p->down_reach,
                 p->middle + channel * ROWS * p->stride, p->stride, (Range){0, ROUND_UP(size, COLUMNS)});
        }
        loaded = high;
        float *results[FEW_ROWS];
        for (Index channel = 0; channel < channels; channel++) results[channel] = outs[channel].next;
        for (Index i = 0; i < MIN(ROWS, rows - row); i++) finish_row(p, i, layer, place + i * size, sparse, outs);
        for (Index channel = 0; channel < channels; channel++) {
            const float *own_base = base + (results[channel] - out.next);
            Index count = outs[channel].next - results[channel];
            energy += weighted_sum(results[channel], 1, scale, own_base, own_base, count);
        }
    }
    return energy;
}
