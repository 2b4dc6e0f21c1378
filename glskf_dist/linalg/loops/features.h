/* The features of correction/features.py that are gathered from a gap's neighbours: one row each, a column a gap. */
#pragma once
#include <math.h>
#include "common.h"

#define HELD(index, size) MAX(MIN(index, (size) - 1), 0)

enum { FEATURES = 6 }; /* of one side of a mode, and of one partner */
enum { MAX_REACH = 255, GAPS_A_RUN = 512 };

/* The gaps' flat indices, the solver's estimate at each, and the unit of its features. */
typedef struct { Index count; const int64_t *flat; const float *here, *scale; } Gaps;

/* One axis of the block, and each gap's position on it. */
typedef struct { Index size, stride; const int64_t *positions; } Mode;

/* Whether each gap's whole fibre along `mode` lies within the block. */
static int fibres_fit(Gaps gaps, Mode mode, Index entries) {
    if (mode.size <= 0 || mode.stride < 0 || mode.size > entries || mode.stride > entries / mode.size) return 0;
    for (Index i = 0; i < gaps.count; i++) {
        int64_t flat = gaps.flat[i], position = mode.positions[i];
        if (position < 0 || position >= mode.size || flat < position * mode.stride ||
            flat >= entries - (mode.size - 1 - position) * mode.stride)
            return 0;
    }
    return 1;
}

/* One side of each gap. `nearest` holds the steps from each entry to the nearest reading on that side. */
KERNEL read_side(const float *filled, const uint8_t *nearest, Gaps gaps, Mode mode, Index side, Index reach,
                 float *restrict out) {
    float logs[MAX_REACH + 1];
    for (Index distance = 0; distance <= reach; distance++) logs[distance] = logf(MAX(distance, 1));
    Index count = gaps.count, size = mode.size, stride = mode.stride;
    /* Each loop has one scattered read, so that the processor can wait for many of them at once. */
    for (Index start = 0; start < count; start += GAPS_A_RUN) {
        Index length = MIN(GAPS_A_RUN, count - start), readings[2][GAPS_A_RUN], places[GAPS_A_RUN];
        const int64_t *flat = gaps.flat + start, *positions = mode.positions + start;
        float *row = out + start;
        for (Index i = 0; i < length; i++) {
            Index steps = nearest[flat[i]];
            row[i] = logs[MIN(steps, reach)];
            readings[0][i] = positions[i] + side * steps;
            readings[1][i] = HELD(readings[0][i] + side, size);
            places[i] = flat[i] + (readings[1][i] - positions[i]) * stride;
        }
        for (Index i = 0; i < length; i++) readings[1][i] += side * nearest[places[i]];
        for (int k = 0; k < 2; k++) {
            row += count;
            for (Index i = 0; i < length; i++) {
                Index is_near = llabs(readings[k][i] - positions[i]) < reach;
                places[i] = flat[i] + is_near * (HELD(readings[k][i], size) - positions[i]) * stride;
            }
            for (Index i = 0; i < length; i++) row[i] = filled[places[i]];
        }
        for (Index steps = side; llabs(steps) <= 4; steps *= 2) {
            row += count;
            for (Index i = 0; i < length; i++)
                row[i] = filled[flat[i] + (HELD(positions[i] + steps, size) - positions[i]) * stride];
        }
    }
    for (float *row = out + count; row < out + FEATURES * count; row += count)
        for (Index i = 0; i < count; i++) row[i] = (row[i] - gaps.here[i]) / gaps.scale[i];
}

/* The arrays of the block that a partner is read from. */
typedef struct { const float *filled, *narrow_mean, *wide_mean; const uint8_t *observed; } Block;

/* For each index of the coupled mode: one partner, their correlation, and the slope of one on the other. */
typedef struct { const int64_t *indices; const float *correlations, *slopes; } Partner;

/* `across` is the coupled mode, and `along` the first smooth one. Returns 0 if an entry lies outside the block. */
static AVX2 int read_partner(Block block, Index entries, Gaps gaps, Mode across, Mode along, Partner partner,
                             float *restrict out) {
    Index count = gaps.count;
    for (Index i = 0; i < count; i++) {
        Index own = across.positions[i], position = along.positions[i], other = partner.indices[own];
        if (other < 0 || other >= across.size) return 0;
        Index there = gaps.flat[i] + (other - own) * across.stride;
        Index back = there - (position > 0) * along.stride, ahead = there + (position + 1 < along.size) * along.stride;
        if (back < 0 || ahead >= entries) return 0;
        float unit = 1 / gaps.scale[i], slope = partner.slopes[own] * unit, value = block.filled[there];
        out[i] = fabsf(partner.correlations[own]);
        out[count + i] = block.observed[there];
        out[2 * count + i] = (value - block.narrow_mean[there]) * slope;
        out[3 * count + i] = (value - block.wide_mean[there]) * slope;
        out[4 * count + i] = (block.filled[ahead] - block.filled[back]) * slope;
        out[5 * count + i] = (value - gaps.here[i]) * partner.correlations[own] * unit;
    }
    return 1;
}
