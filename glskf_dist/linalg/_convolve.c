/* One mode of a float32 tensor times a banded Toeplitz matrix, on x86-64 with AVX2.
 *
 * BLAS copies its arguments into blocks first, and on a narrow band that costs more than the arithmetic.
 * This module is optional: where it does not build or load, bands.py gives the same product by GEMMs.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <immintrin.h>
#include <stdlib.h>
#include <string.h>

#define KERNEL __attribute__((target("avx2,fma"))) static void
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum { ROWS = 6, COLUMNS = 16, RUN = 64, CACHED_COLUMNS = 1024 };
typedef Py_ssize_t Index;

/* ROWS x COLUMNS results, held in registers. `weight[k - i]` is the matrix's entry for result row i and source row k. */
KERNEL block(const float *source, const float *weight, float *out, Index count, Index stride) {
    __m256 left[ROWS] = {0}, right[ROWS] = {0};
    for (Index k = 0; k < count; k++, source += stride) {
        __m256 a = _mm256_loadu_ps(source), b = _mm256_loadu_ps(source + 8);
#pragma GCC unroll 6
        for (int i = 0; i < ROWS; i++) {
            __m256 w = _mm256_broadcast_ss(weight + k - i);
            left[i] = _mm256_fmadd_ps(w, a, left[i]);
            right[i] = _mm256_fmadd_ps(w, b, right[i]);
        }
    }
#pragma GCC unroll 6
    for (int i = 0; i < ROWS; i++) {
        _mm256_storeu_ps(out + i * stride, left[i]);
        _mm256_storeu_ps(out + i * stride + 8, right[i]);
    }
}

/* Down the columns of a size x after matrix. A last block that would stick out moves back, and repeats some results. */
KERNEL down(const float *source, const float *centre, float *out, Index size, Index after, Index reach) {
    for (Index first = 0; first < after; first += CACHED_COLUMNS)
        for (Index start = 0; start < size; start += ROWS) {
            Index row = MIN(start, size - ROWS), low = MAX(row - reach, 0), high = MIN(row + ROWS + reach, size);
            for (Index next = first; next < MIN(first + CACHED_COLUMNS, after); next += COLUMNS) {
                Index column = MIN(next, after - COLUMNS);
                block(source + low * after + column, centre + low - row, out + row * after + column, high - low, after);
            }
        }
}

/* Along one fibre, which has `reach` zeros before it and `reach + RUN` after it. */
KERNEL along(const float *fibre, const float *centre, float *out, Index size, Index reach) {
    for (Index start = 0; start < size; start += RUN) {
        __m256 sums[RUN / 8] = {0};
        for (Index lag = -reach; lag <= reach; lag++) {
            __m256 w = _mm256_broadcast_ss(centre + lag);
#pragma GCC unroll 8
            for (int i = 0; i < RUN / 8; i++)
                sums[i] = _mm256_fmadd_ps(w, _mm256_loadu_ps(fibre + start + lag + 8 * i), sums[i]);
        }
        float rest[RUN], *target = start + RUN <= size ? out + start : rest;
#pragma GCC unroll 8
        for (int i = 0; i < RUN / 8; i++) _mm256_storeu_ps(target + 8 * i, sums[i]);
        if (target == rest) memcpy(out + start, rest, (size - start) * sizeof(float));
    }
}

static int product(const float *tensor, const float *column, float *out, Index before, Index size, Index after, Index reach) {
    Index margin = reach + ROWS;
    float *room = calloc(2 * margin + 1 + (after == 1 ? size + 2 * reach + RUN : 0), sizeof(float));
    if (!room) return 0;
    float *centre = room + margin, *padded = centre + margin + 1;
    for (Index lag = 0; lag <= reach; lag++) centre[lag] = centre[-lag] = column[lag];
    for (Index slab = 0; slab < before; slab++, tensor += size * after, out += size * after)
        if (after == 1)
            along(memcpy(padded + reach, tensor, size * sizeof(float)), centre, out, size, reach);
        else
            down(tensor, centre, out, size, after, reach);
    free(room);
    return 1;
}

static PyObject *convolve(PyObject *module, PyObject *arguments) {
    Py_buffer tensor, column, out;
    Index size, after;
    if (!PyArg_ParseTuple(arguments, "y*y*w*nn", &tensor, &column, &out, &size, &after)) return NULL;
    Index entries = tensor.len / sizeof(float), reach = column.len / (Index)sizeof(float) - 1;
    int fits = size >= ROWS && (after == 1 || after >= COLUMNS) && reach >= 0 && out.len == tensor.len &&
               entries % size == 0 && entries / size % after == 0;
    int done = 0;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        done = product(tensor.buf, column.buf, out.buf, entries / size / after, size, after, reach);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&tensor);
    PyBuffer_Release(&column);
    PyBuffer_Release(&out);
    return fits && !done ? PyErr_NoMemory() : PyBool_FromLong(done);
}

static PyMethodDef functions[] = {
    {"convolve", convolve, METH_VARARGS,
     "convolve(tensor, column, out, size, after): fill `out`, or return False for a shape that is too small."},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_convolve", NULL, 0, functions};

PyMODINIT_FUNC PyInit__convolve(void) {
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return PyModule_Create(&definition);
    PyErr_SetString(PyExc_ImportError, "this CPU has no AVX2");
    return NULL;
}
