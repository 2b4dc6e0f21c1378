/* The forward pass of correction/network.py, on a few gaps at a time, so that no hidden layer leaves the cache. */
#include "widths.h"

enum { GAPS_A_PANEL = 256 }; /* standardised together, so that each feature's row is read in long runs */

/* For each feature. */
typedef struct { const float *lowest, *highest, *centres, *scales; } Standard;

static Index parameter_count(Index features) {
    return MEMBERS * ((features + 1) * WIDTH + (WIDTH + 1) * (WIDTH + OUTPUTS));
}

/* `count` gaps of one feature, into that feature's row of each group of `columns` gaps. */
INLINE void standardise_row(const float *restrict row, Index count, Standard standard, Index feature, Index columns,
                            Index group_size, float *restrict out) {
    float lowest = standard.lowest[feature], highest = standard.highest[feature];
    float centre = standard.centres[feature], factor = 1 / standard.scales[feature];
    for (Index first = 0; first < count; first += columns, out += group_size)
        for (Index j = 0; j < MIN(columns, count - first); j++) {
            float raised = MAX(lowest, row[first + j]);
            out[j] = (MIN(highest, raised) - centre) * factor;
        }
}

/* `rows` has a row for each feature, and `out` one for each output of each network. Returns 0 for want of memory. */
static AVX2 int network_outputs(const float *rows, Index features, Index gaps, Standard standard,
                                const float *parameters, float *out) {
    Index columns = is_wide ? 32 : 16;
    float *room = calloc(features * GAPS_A_PANEL + 16, sizeof(float)), *panel = (float *)ROUND_UP((uintptr_t)room, 64);
    float outputs[MEMBERS * OUTPUTS * 32];
    if (!room) return 0;
    for (Index start = 0; start < gaps; start += GAPS_A_PANEL) {
        Index count = MIN(GAPS_A_PANEL, gaps - start);
        for (Index k = 0; k < features; k++)
            standardise_row(rows + k * gaps + start, count, standard, k, columns, features * columns,
                            panel + k * columns);
        for (Index first = 0; first < count; first += columns) {
            (is_wide ? forward_16 : forward_8)(panel + first * features, features, parameters, outputs);
            Index bytes = MIN(columns, count - first) * sizeof(float);
            for (Index k = 0; k < MEMBERS * OUTPUTS; k++)
                memcpy(out + k * gaps + start + first, outputs + k * columns, bytes);
        }
    }
    free(room);
    return 1;
}
