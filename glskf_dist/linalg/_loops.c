/* Float32 loops for x86-64 with AVX2, where BLAS would spend its time on zeros or on packing its arguments.
 *
 * This module is optional: compiled.py says what each function computes, and its callers have a NumPy path too.
 * Each function here checks that its buffers fit together, runs a loop from loops/, and returns False or None if not.
 */
#include "loops/contraction.h"
#include "loops/features.h"
#include "loops/mirrors.h"
#include "loops/modes.h"
#include "loops/neighbours.h"
#include "loops/network.h"
#include "loops/planes.h"
#include "loops/windows.h"

#define FLOATS(buffer) ((buffer).len / (Index)sizeof(float))
#define LONGS(buffer) ((buffer).len / (Index)sizeof(int64_t))
#define RELEASE(first, second, third) PyBuffer_Release(&first), PyBuffer_Release(&second), PyBuffer_Release(&third)

static PyObject *number_if(int done, double number) {
    return done ? PyFloat_FromDouble(number) : Py_NewRef(Py_None);
}

static int divides(Index entries, Index size, Index after) {
    return size > 0 && after > 0 && entries % size == 0 && entries / size % after == 0;
}

static int exists(Part part) {
    return 0 <= part.number && part.number < part.count && part.count <= UINT16_MAX;
}

static PyObject *convolve(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, column, out;
    Index size, after;
    Part part;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nnnn", &tensor, &column, &out, &size, &after, &part.number, &part.count))
        return NULL;
    Index reach = FLOATS(column) - 1;
    int fits = divides(FLOATS(tensor), size, after) && out.len == tensor.len && reach >= 0 && exists(part) &&
               (after == 1 || (size >= ROWS && after >= COLUMNS));
    float *centre = fits ? mirrored(column.buf, reach, size + 2 * reach + RUN) : NULL;
    if (centre) {
        Py_BEGIN_ALLOW_THREADS
        everywhere(tensor.buf, centre, out.buf, FLOATS(tensor), size, after, reach, part);
        Py_END_ALLOW_THREADS
        free_mirrored(centre, reach);
    }
    RELEASE(tensor, column, out);
    return PyBool_FromLong(centre != NULL);
}

static PyObject *mix(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, matrix, out;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &tensor, &matrix, &out, &size, &after)) return NULL;
    int fits = divides(FLOATS(tensor), size, after) && out.len == tensor.len && FLOATS(matrix) == size * size &&
               size <= FEW_ROWS && after >= COLUMNS;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        mixed(tensor.buf, matrix.buf, out.buf, FLOATS(tensor), size, after);
        Py_END_ALLOW_THREADS
    }
    RELEASE(tensor, matrix, out);
    return PyBool_FromLong(fits);
}

static PyObject *mix_by_label(PyObject *module, PyObject *arguments) {
    Py_buffer columns, matrices, labels, scales, out;
    Index size;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*w*n", &columns, &matrices, &labels, &scales, &out, &size)) return NULL;
    uint8_t last = 0;
    for (const uint8_t *label = labels.buf, *end = label + labels.len; label < end; label++) last = MAX(last, *label);
    int fits = 0 < size && size <= FEW_ROWS && FLOATS(columns) == size * labels.len && out.len == columns.len &&
               FLOATS(scales) == labels.len && FLOATS(matrices) >= (last + 1) * size * size;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        mixed_by_label(columns.buf, matrices.buf, labels.buf, scales.buf, out.buf, size, labels.len);
        Py_END_ALLOW_THREADS
    }
    RELEASE(columns, matrices, labels), PyBuffer_Release(&scales), PyBuffer_Release(&out);
    return PyBool_FromLong(fits);
}

static int holds_halves(Py_buffer whole, Py_buffer even, Py_buffer odd, Index size) {
    return divides(FLOATS(whole), size, 1) && FLOATS(even) == FLOATS(whole) / size * ((size + 1) / 2) &&
           odd.len == even.len;
}

static PyObject *split_mirrored(PyObject *module, PyObject *arguments) {
    Py_buffer whole, even, odd;
    Index size;
    if (!PyArg_ParseTuple(arguments, "y*w*w*n", &whole, &even, &odd, &size)) return NULL;
    int fits = holds_halves(whole, even, odd, size);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        split_rows(whole.buf, even.buf, odd.buf, FLOATS(whole) / size, size);
        Py_END_ALLOW_THREADS
    }
    RELEASE(whole, even, odd);
    return PyBool_FromLong(fits);
}

static PyObject *join_mirrored(PyObject *module, PyObject *arguments) {
    Py_buffer whole, even, odd;
    Index size;
    if (!PyArg_ParseTuple(arguments, "w*y*y*n", &whole, &even, &odd, &size)) return NULL;
    int fits = holds_halves(whole, even, odd, size);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        join_rows(whole.buf, even.buf, odd.buf, FLOATS(whole) / size, size);
        Py_END_ALLOW_THREADS
    }
    RELEASE(whole, even, odd);
    return PyBool_FromLong(fits);
}

static PyObject *contract(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, matrix, out;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &tensor, &matrix, &out, &size, &after)) return NULL;
    int fits = divides(FLOATS(tensor), size, after) && size <= INT32_MAX && FLOATS(matrix) % size == 0 &&
               FLOATS(out) == FLOATS(tensor) / size * (FLOATS(matrix) / size);
    Index fibres = fits ? FLOATS(tensor) / size : 0, width = fits ? FLOATS(matrix) / size : 0;
    float *panels = fits ? calloc(size * (width + PANEL), sizeof(float)) : NULL;
    Entry *lists = fits ? malloc(MIN(RUN, fibres + 1) * size * sizeof(Entry)) : NULL;
    if ((fits = panels && lists)) {
        Py_BEGIN_ALLOW_THREADS
        sparse_sums(tensor.buf, matrix.buf, out.buf, fibres, size, after, width, panels, lists);
        Py_END_ALLOW_THREADS
    }
    free(panels), free(lists), RELEASE(tensor, matrix, out);
    return PyBool_FromLong(fits);
}

/* Whether `bits` has room for `entries`, and marks as many of them as `vector` has values. */
static int marks(Py_buffer bits, Index entries, Py_buffer vector) {
    return entries > 0 && entries / 8 + SPARE_BYTES <= bits.len && count_bits(bits.buf, 0, entries) == FLOATS(vector);
}

static Readings readings_of(Py_buffer bits, Py_buffer vector) {
    return (Readings){bits.buf, vector.buf, (float *)vector.buf + FLOATS(vector)};
}

static PyObject *pad(PyObject *module, PyObject *arguments) {
    Py_buffer vector, bits, out;
    Part part;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &vector, &bits, &out, &part.number, &part.count)) return NULL;
    int fits = marks(bits, FLOATS(out), vector) && exists(part);
    if (fits) {
        Readings readings = readings_of(bits, vector);
        Range own = range_of(part, FLOATS(out), 1);
        Py_BEGIN_ALLOW_THREADS
        readings.next += count_bits(bits.buf, 0, own.start);
        expand(&readings, own.start, own.stop - own.start, (float *)out.buf + own.start);
        Py_END_ALLOW_THREADS
    }
    RELEASE(vector, bits, out);
    return PyBool_FromLong(fits);
}

static PyObject *convolve_planes(PyObject *module, PyObject *arguments) {
    Py_buffer source, matrix, first, second, bits, base, out;
    Index entries, channels, rows, size;
    float scale;
    double energy = 0;
    Part part;
    if (!PyArg_ParseTuple(arguments, "y*(y*y*y*)y*y*fw*(nnnn)nn", &source, &matrix, &first, &second, &bits, &base,
                          &scale, &out, &entries, &channels, &rows, &size, &part.number, &part.count))
        return NULL;
    int whole = FLOATS(source) == entries;
    int fits = divides(entries, rows, size) && divides(entries / rows / size, channels, 1) && channels <= FEW_ROWS &&
               FLOATS(matrix) == (channels > 1 ? channels * channels : 0) && marks(bits, entries, out) &&
               base.len == out.len && (whole || source.len == out.len) && FLOATS(first) > 0 && FLOATS(second) > 0 &&
               exists(part);
    Readings from = readings_of(bits, source), to = readings_of(bits, out);
    Planes planes = {channels, rows, size, FLOATS(first) - 1, FLOATS(second) - 1, matrix.buf};
    if ((fits = fits && open_planes(&planes, first.buf, second.buf))) {
        Py_BEGIN_ALLOW_THREADS
        energy = at_readings(&planes, entries, whole, from, to, base.buf, scale, part);
        Py_END_ALLOW_THREADS
    }
    close_planes(&planes), RELEASE(source, first, second), RELEASE(bits, base, out), PyBuffer_Release(&matrix);
    return number_if(fits, energy);
}

static PyObject *combine(PyObject *module, PyObject *arguments) {
    Py_buffer target, other;
    float own, scale;
    double energy = 0;
    if (!PyArg_ParseTuple(arguments, "w*ffy*", &target, &own, &scale, &other)) return NULL;
    int fits = target.len == other.len;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        energy = weighted_sum(target.buf, own, scale, other.buf, target.buf, FLOATS(target));
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&target), PyBuffer_Release(&other);
    return number_if(fits, energy);
}

/* The largest of the `offsets`, or -1 unless all lie within the tensor. */
static Index farthest(Py_buffer offsets, Index entries) {
    Index largest = 0;
    for (const int64_t *offset = offsets.buf, *end = offset + LONGS(offsets); offset < end; offset++) {
        if (*offset <= 0 || *offset >= entries) return -1;
        largest = MAX(largest, *offset);
    }
    return largest;
}

static int holds_diagonals(Py_buffer weights, Py_buffer offsets, Index entries) {
    return weights.len == ROUND_UP(entries, CHUNK) * (LONGS(offsets) + 1) * (Index)sizeof(uint16_t);
}

/* Whether each term has a table on each mode that lies within `numbers` doubles. */
static int holds_tables(const Covariance *covariance, Index numbers) {
    for (Index i = 0; i < covariance->terms * covariance->modes; i++) {
        Table table = covariance->tables[i];
        Index last = covariance->shape[i % covariance->modes] - 1;
        if (table.step < -1 || table.step > last + 1 || table.start < 0 || table.start >= numbers) return 0;
        if (table.start + MIN(table.step, 0) * last < 0 || table.start + (MAX(table.step, 0) + 1) * last >= numbers)
            return 0;
    }
    return 1;
}

static PyObject *neighbour_rows(PyObject *module, PyObject *arguments) {
    Py_buffer shape, tables, values, bits, offsets, weights, columns;
    double gamma, scale;
    Part part;
    if (!PyArg_ParseTuple(arguments, "y*y*y*dy*y*dw*w*nn", &shape, &tables, &values, &gamma, &bits, &offsets, &scale,
                          &weights, &columns, &part.number, &part.count))
        return NULL;
    Index modes = LONGS(shape), entries = 1;
    Covariance covariance = {modes, LONGS(tables) / 2 / MAX(modes, 1), shape.buf, tables.buf, values.buf, gamma};
    int fits = modes > 0 && exists(part);
    for (Index mode = 0; fits && mode < modes; mode++) {
        Index size = covariance.shape[mode];
        fits = size > 0 && size <= INT32_MAX && (entries *= size) <= INT32_MAX;
    }
    fits = fits && entries / 8 + SPARE_BYTES <= bits.len && holds_tables(&covariance, LONGS(values));
    Stencil stencil = {offsets.buf, LONGS(offsets), farthest(offsets, entries)};
    Index count = fits ? count_bits(bits.buf, 0, entries) : 0;
    fits = fits && stencil.margin >= 0 &&
           (columns.len ? FLOATS(weights) == LINKS * count && columns.len == weights.len
                        : holds_diagonals(weights, offsets, entries));
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        fits = fill_root(&covariance, &stencil, bits.buf, entries, scale, weights.buf,
                         columns.len ? columns.buf : NULL, part);
        Py_END_ALLOW_THREADS
    }
    RELEASE(shape, tables, values), RELEASE(bits, offsets, weights), PyBuffer_Release(&columns);
    return PyBool_FromLong(fits);
}

static PyObject *gram_by_rows(PyObject *module, PyObject *arguments) {
    Py_buffer weights, columns, vector, out;
    double energy = 0;
    if (!PyArg_ParseTuple(arguments, "y*y*y*w*", &weights, &columns, &vector, &out)) return NULL;
    Index count = FLOATS(vector);
    int fits = FLOATS(weights) == LINKS * count && columns.len == weights.len && out.len == vector.len;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        energy = row_gram(weights.buf, columns.buf, vector.buf, out.buf, count);
        Py_END_ALLOW_THREADS
    }
    RELEASE(weights, columns, vector), PyBuffer_Release(&out);
    return number_if(fits && energy != -1, energy);
}

static PyObject *gram_by_diagonals(PyObject *module, PyObject *arguments) {
    Py_buffer weights, offsets, bits, vector, out;
    Index entries;
    float scale;
    double energy = 0;
    if (!PyArg_ParseTuple(arguments, "y*y*fy*y*w*n", &weights, &offsets, &scale, &bits, &vector, &out, &entries))
        return NULL;
    Stencil stencil = {offsets.buf, LONGS(offsets), farthest(offsets, entries)};
    int fits = marks(bits, entries, vector) && out.len == vector.len && stencil.margin >= 0 &&
               holds_diagonals(weights, offsets, entries);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        energy = diagonal_gram(weights.buf, &stencil, scale, readings_of(bits, vector), readings_of(bits, out),
                               entries);
        Py_END_ALLOW_THREADS
    }
    RELEASE(weights, offsets, bits), PyBuffer_Release(&vector), PyBuffer_Release(&out);
    return number_if(fits && energy != -1, energy);
}

static int are_below(Py_buffer indices, Index size) {
    for (const int64_t *index = indices.buf, *end = index + LONGS(indices); index < end; index++)
        if (*index < 0 || *index >= size) return 0;
    return 1;
}

static PyObject *window_means(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, rows, out;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &tensor, &rows, &out, &size, &after)) return NULL;
    int fits = divides(FLOATS(tensor), size, after) && out.len == tensor.len && LONGS(rows) >= size &&
               are_below(rows, size);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        moving_means(tensor.buf, out.buf, FLOATS(tensor), size, after, rows.buf, LONGS(rows) - size + 1);
        Py_END_ALLOW_THREADS
    }
    RELEASE(tensor, rows, out);
    return PyBool_FromLong(fits);
}

static PyObject *window_extremes(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, highest, lowest;
    Index size, after, half;
    if (!PyArg_ParseTuple(arguments, "y*nw*w*nn", &tensor, &half, &highest, &lowest, &size, &after)) return NULL;
    int fits = divides(FLOATS(tensor), size, after) && highest.len == tensor.len && lowest.len == tensor.len;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        moving_extremes(tensor.buf, highest.buf, lowest.buf, FLOATS(tensor), size, after, MAX(MIN(half, size), 0));
        Py_END_ALLOW_THREADS
    }
    RELEASE(tensor, highest, lowest);
    return PyBool_FromLong(fits);
}

static PyObject *nearest_rows(PyObject *module, PyObject *arguments) {
    Py_buffer observed, earlier, later;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*w*w*nn", &observed, &earlier, &later, &size, &after)) return NULL;
    int fits = divides(observed.len, size, after) && earlier.len == observed.len && later.len == earlier.len;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        steps_to_readings(observed.buf, earlier.buf, later.buf, observed.len, size, after);
        Py_END_ALLOW_THREADS
    }
    RELEASE(observed, earlier, later);
    return PyBool_FromLong(fits);
}

static Gaps gaps_of(Py_buffer flat, Py_buffer here, Py_buffer scale) {
    return (Gaps){LONGS(flat), flat.buf, here.buf, scale.buf};
}

/* Whether each of these has its values for every gap. */
static int cover(Gaps gaps, Py_buffer here, Py_buffer scale, Py_buffer positions, Py_buffer out) {
    return FLOATS(here) == gaps.count && scale.len == here.len && LONGS(positions) == gaps.count &&
           FLOATS(out) == FEATURES * gaps.count;
}

static PyObject *side_features(PyObject *module, PyObject *arguments) {
    Py_buffer flat, here, scale, filled, nearest, positions, out;
    Mode mode;
    Index side, reach;
    if (!PyArg_ParseTuple(arguments, "(y*y*y*)y*y*(nny*)nnw*", &flat, &here, &scale, &filled, &nearest, &mode.size,
                          &mode.stride, &positions, &side, &reach, &out))
        return NULL;
    Gaps gaps = gaps_of(flat, here, scale);
    mode.positions = positions.buf;
    int fits = cover(gaps, here, scale, positions, out) && nearest.len == FLOATS(filled) &&
               (side == 1 || side == -1) && 0 <= reach && reach <= MAX_REACH;
    Py_BEGIN_ALLOW_THREADS
    if ((fits = fits && fibres_fit(gaps, mode, FLOATS(filled))))
        read_side(filled.buf, nearest.buf, gaps, mode, side, reach, out.buf);
    Py_END_ALLOW_THREADS
    RELEASE(flat, here, scale), RELEASE(filled, nearest, positions), PyBuffer_Release(&out);
    return PyBool_FromLong(fits);
}

static PyObject *partner_features(PyObject *module, PyObject *arguments) {
    Py_buffer flat, here, scale, filled, narrow, wide, observed, own, positions, indices, correlations, slopes, out;
    Mode across, along;
    if (!PyArg_ParseTuple(arguments, "(y*y*y*)(y*y*y*y*)(nny*)(nny*)(y*y*y*)w*", &flat, &here, &scale, &filled,
                          &narrow, &wide, &observed, &across.size, &across.stride, &own, &along.size, &along.stride,
                          &positions, &indices, &correlations, &slopes, &out))
        return NULL;
    Gaps gaps = gaps_of(flat, here, scale);
    Index entries = FLOATS(filled);
    across.positions = own.buf, along.positions = positions.buf;
    int fits = cover(gaps, here, scale, positions, out) && own.len == positions.len && narrow.len == filled.len &&
               wide.len == filled.len && observed.len == entries && LONGS(indices) == across.size &&
               FLOATS(correlations) == across.size && slopes.len == correlations.len && 0 <= along.stride &&
               along.stride <= entries;
    Py_BEGIN_ALLOW_THREADS
    fits = fits && fibres_fit(gaps, across, entries) &&
           read_partner((Block){filled.buf, narrow.buf, wide.buf, observed.buf}, entries, gaps, across, along,
                        (Partner){indices.buf, correlations.buf, slopes.buf}, out.buf);
    Py_END_ALLOW_THREADS
    RELEASE(flat, here, scale), RELEASE(filled, narrow, wide), RELEASE(observed, own, positions);
    RELEASE(indices, correlations, slopes), PyBuffer_Release(&out);
    return PyBool_FromLong(fits);
}

static PyObject *forward(PyObject *module, PyObject *arguments) {
    Py_buffer rows, standard, parameters, out;
    if (!PyArg_ParseTuple(arguments, "y*y*y*w*", &rows, &standard, &parameters, &out)) return NULL;
    Index features = FLOATS(standard) / 4, gaps = FLOATS(out) / (MEMBERS * OUTPUTS);
    const float *first = standard.buf;
    Standard by_feature = {first, first + features, first + 2 * features, first + 3 * features};
    int fits = FLOATS(rows) == features * gaps && FLOATS(parameters) == parameter_count(features);
    Py_BEGIN_ALLOW_THREADS
    fits = fits && network_outputs(rows.buf, features, gaps, by_feature, parameters.buf, out.buf);
    Py_END_ALLOW_THREADS
    RELEASE(rows, standard, parameters), PyBuffer_Release(&out);
    return PyBool_FromLong(fits);
}

/* Allow or forbid AVX-512, so that one CPU can test both widths. Returns whether it is now in use. */
static PyObject *allow_wide(PyObject *module, PyObject *is_allowed) {
    is_wide = is_allowed == Py_True && __builtin_cpu_supports("avx512f");
    return PyBool_FromLong(is_wide);
}

static PyMethodDef functions[] = {
    {"convolve", convolve, METH_VARARGS},
    {"mix", mix, METH_VARARGS},
    {"mix_by_label", mix_by_label, METH_VARARGS},
    {"split_mirrored", split_mirrored, METH_VARARGS},
    {"join_mirrored", join_mirrored, METH_VARARGS},
    {"contract", contract, METH_VARARGS},
    {"pad", pad, METH_VARARGS},
    {"convolve_planes", convolve_planes, METH_VARARGS},
    {"combine", combine, METH_VARARGS},
    {"neighbour_rows", neighbour_rows, METH_VARARGS},
    {"gram_by_rows", gram_by_rows, METH_VARARGS},
    {"gram_by_diagonals", gram_by_diagonals, METH_VARARGS},
    {"window_means", window_means, METH_VARARGS},
    {"window_extremes", window_extremes, METH_VARARGS},
    {"nearest_rows", nearest_rows, METH_VARARGS},
    {"side_features", side_features, METH_VARARGS},
    {"partner_features", partner_features, METH_VARARGS},
    {"forward", forward, METH_VARARGS},
    {"allow_wide", allow_wide, METH_O},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_loops", NULL, 0, functions};

PyMODINIT_FUNC PyInit__loops(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) {
        PyErr_SetString(PyExc_ImportError, "this CPU has no AVX2");
        return NULL;
    }
    list_lanes();
    is_wide = __builtin_cpu_supports("avx512f");
    return PyModule_Create(&definition);
}
