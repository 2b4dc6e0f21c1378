/* Statistics over a moving window along the middle of three axes, as in windows.py. */
#include "common.h"

enum { STRIP = 1024 }; /* columns that are worked on together, so that a window's rows stay in the cache */
enum { FAR = UINT8_MAX };

/* Some columns of a size x after matrix. The sums run in double, so a mean hardly depends on where the block starts. */
INLINE void strip_means(const float *restrict source, float *restrict out, Index size, Index after, Index columns,
                        const int64_t *rows, Index length) {
    double sums[STRIP], share = 1.0 / length;
    for (Index j = 0; j < columns; j++) sums[j] = 0;
    for (Index k = 0; k < length; k++)
        for (Index j = 0; j < columns; j++) sums[j] += source[rows[k] * after + j];
    for (Index j = 0; j < columns; j++) out[j] = sums[j] * share;
    for (Index row = 1; row < size; row++) {
        const float *enters = source + rows[row + length - 1] * after, *leaves = source + rows[row - 1] * after;
        for (Index j = 0; j < columns; j++) {
            sums[j] += (double)enters[j] - leaves[j];
            out[row * after + j] = sums[j] * share;
        }
    }
}

/* Result row i is the mean of the `length` source rows that are listed from `rows[i]` on. */
KERNEL moving_means(const float *tensor, float *out, Index entries, Index size, Index after, const int64_t *rows,
                    Index length) {
    for (Index start = 0; start < entries; start += size * after)
        if (after == 1) /* with constants, the compiler drops the inner loops */
            strip_means(tensor + start, out + start, size, 1, 1, rows, length);
        else
            for (Index first = start; first < start + after; first += STRIP)
                strip_means(tensor + first, out + first, size, after, MIN(STRIP, start + after - first), rows, length);
}

INLINE void widen(const float *restrict source, float *restrict highest, float *restrict lowest, Index count) {
    for (Index i = 0; i < count; i++) highest[i] = MAX(highest[i], source[i]), lowest[i] = MIN(lowest[i], source[i]);
}

/* Each lag is one shifted run of the flat matrix. */
KERNEL moving_extremes(const float *tensor, float *highest, float *lowest, Index entries, Index size, Index after,
                       Index half) {
    Index length = size * after;
    for (Index start = 0; start < entries; start += length)
        for (Index first = 0; first < length; first += STRIP) {
            Index stop = MIN(first + STRIP, length);
            memcpy(highest + start + first, tensor + start + first, (stop - first) * sizeof(float));
            memcpy(lowest + start + first, tensor + start + first, (stop - first) * sizeof(float));
            for (Index shift = -half * after; shift <= half * after; shift += after) {
                Index low = MAX(first, -shift), high = MIN(stop, length - shift);
                if (low < high)
                    widen(tensor + start + low + shift, highest + start + low, lowest + start + low, high - low);
            }
        }
}

/* Walk a size x after matrix from row `row` by `side`, and write the steps back to the latest reading. */
INLINE void steps_since(const uint8_t *restrict observed, uint8_t *out, Index size, Index after, Index row,
                        Index side) {
    for (Index j = row * after; j < (row + 1) * after; j++) out[j] = observed[j] ? 0 : FAR;
    for (row += side; 0 <= row && row < size; row += side)
        for (Index j = row * after; j < (row + 1) * after; j++) {
            uint8_t is_gap = -(observed[j] == 0); /* all bits or none: a branch would be mispredicted */
            out[j] = (MIN(out[j - side * after], FAR - 1) + 1) & is_gap;
        }
}

KERNEL steps_to_readings(const uint8_t *observed, uint8_t *earlier, uint8_t *later, Index entries, Index size,
                         Index after) {
    for (Index start = 0; start < entries; start += size * after)
        if (after == 1) {
            steps_since(observed + start, earlier + start, size, 1, 0, 1);
            steps_since(observed + start, later + start, size, 1, size - 1, -1);
        } else {
            steps_since(observed + start, earlier + start, size, after, 0, 1);
            steps_since(observed + start, later + start, size, after, size - 1, -1);
        }
}
