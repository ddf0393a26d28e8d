/* polyobs.tracking._kernel: reads and scales the window's program, and solves it for each objective. */

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "simplex.h"

/* Each cost is moved by about this share of its objective's range, so that ties do not stall the method. The
   amount depends on the column's number alone, so the old part of a solution stays optimal as the window moves. */
#define PERTURBATION 1e-8

/* A basis can be nearly singular, and spoil the inverse. An attempt whose error is above this is followed by
   another: from its own basis, inverted afresh, if the error is below 1, and else from the empty one. */
#define ACCURATE 1e-4
#define ATTEMPTS 3

#define MOST_ALLOCATIONS 32

typedef struct {
    void *blocks[MOST_ALLOCATIONS];
    int count, failed;
} Memory;

static void *take(Memory *memory, size_t count, size_t size)
{
    void *block = malloc((count + 1) * size);
    memory->failed |= !block;
    return memory->blocks[memory->count++] = block;
}

static double perturbation(int64_t column)
{
    uint64_t hash = (uint64_t)column * 0x9E3779B97F4A7C15u;
    hash = (hash ^ hash >> 31) * 0xBF58476D1CE4E5B9u;
    return PERTURBATION * (hash >> 63 ? 1 : -1) * (1 + (double)(hash >> 20 & 0xFFFFF) / 0x100000);
}

/* A view of a C-contiguous array of doubles with so many axes. */
static int view(PyObject *array, Py_buffer *buffer, int axes, int flags)
{
    if (PyObject_GetBuffer(array, buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags)) return 0;
    if (buffer->ndim == axes && !strcmp(buffer->format, "d")) return 1;
    PyErr_SetString(PyExc_TypeError, "expected a contiguous array of floats");
    return 0;
}

static int mismatch(void)
{
    PyErr_SetString(PyExc_ValueError, "the sizes of the program's parts do not agree");
    return 0;
}

/* Copy the blocks' rows to `entries`, a dense matrix of which only each row's range is touched, and scale them. */
static int read_rows(Simplex *s, PyObject *blocks, long long origin, double *entries, double *scale)
{
    int i = 0;
    for (Py_ssize_t index = 0; index < PyList_Size(blocks); index++) {
        long long column;
        PyObject *matrix, *sides;
        Py_buffer block = {0};
        if (!PyArg_ParseTuple(PyList_GetItem(blocks, index), "LOO", &column, &matrix, &sides)) return 0;
        int fits = view(matrix, &block, 2, 0);
        column -= origin;
        if (fits && (column < 0 || column + block.shape[1] > s->columns || i + block.shape[0] > s->rows))
            fits = mismatch();
        for (Py_ssize_t r = 0; fits && r < block.shape[0]; r++, i++) {
            const double *given = (const double *)block.buf + r * block.shape[1];
            int from = 0, to = (int)block.shape[1];
            while (from < to && given[from] == 0) from++;
            while (from < to && given[to - 1] == 0) to--;
            double norm = 0;
            for (int j = from; j < to; j++) norm += fabs(given[j]);
            scale[i] = norm > 1e-300 ? 1 / norm : 1;
            s->first[i] = (int)column + from, s->last[i] = (int)column + to;
            s->row[i] = entries - s->first[i];
            for (int j = from; j < to; j++) *entries++ = given[j] * scale[i];
        }
        PyBuffer_Release(&block);
        if (!fits) return 0;
    }
    return i == s->rows || mismatch();
}

/* The bases are bytes: the numbers of the first row and column, how many there are of each, and then for each
   objective a mark for each variable. This moves one objective's marks to the present numbering. */
typedef struct {
    int64_t row, column, rows, columns;
} Numbering;

static void renumber(const char *marks, Numbering old, Numbering now, char *wanted)
{
    for (int64_t j = 0; j < now.columns; j++) {
        int64_t was = j + now.column - old.column;
        wanted[j] = 0 <= was && was < old.columns && marks[was];
    }
    for (int64_t i = 0; i < now.rows; i++) {
        int64_t was = i + now.row - old.row;
        wanted[now.columns + i] = 0 <= was && was < old.rows && marks[old.columns + was];
    }
}

static PyObject *maximise(PyObject *module, PyObject *arguments)
{
    PyObject *blocks, *arrays[5], *bases, *result = NULL;
    long long row, column;
    if (!PyArg_ParseTuple(arguments, "O!OOOLLOOO", &PyList_Type, &blocks, arrays, arrays + 1, arrays + 2, &row,
                          &column, &bases, arrays + 3, arrays + 4))
        return NULL;
    Py_buffer sides = {0}, costs = {0}, units = {0}, out = {0}, ray = {0};
    Memory memory = {0};
    if (!view(arrays[0], &sides, 2, 0) || !view(arrays[1], &costs, 2, 0) || !view(arrays[2], &units, 1, 0) ||
        !view(arrays[3], &out, 2, PyBUF_WRITABLE) || !view(arrays[4], &ray, 1, PyBUF_WRITABLE))
        goto done;
    Py_ssize_t m = sides.shape[0], n = costs.shape[1], objectives = costs.shape[0], total = m + n;
    if (sides.shape[1] != 3 || units.shape[0] != objectives || out.shape[0] != objectives || out.shape[1] != m ||
        ray.shape[0] != m || total > INT32_MAX / 16) {
        mismatch();
        goto done;
    }

    Simplex s = {.rows = (int)m, .columns = (int)n, .stride = (int)(m < n ? m : n) + 1};
    s.row = take(&memory, m, sizeof(double *));
    s.inverse = take(&memory, (size_t)s.stride * s.stride, sizeof(double));
    s.breakpoints = take(&memory, total, sizeof(Breakpoint));
    s.excused = take(&memory, total, 1);
    int **indices[] = {&s.first, &s.last, &s.active, &s.basic, &s.place};
    for (size_t k = 0; k < sizeof indices / sizeof *indices; k++) *indices[k] = take(&memory, total, sizeof(int));
    double *scale, *cost, *moved, *tilt;
    double **vectors[] = {&s.lower, &s.upper, &s.value, &s.reduced, &s.alpha, &s.weight, &s.edge,
                          &s.rho,   &s.change, &scale,  &cost,      &moved,   &tilt};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = take(&memory, total, sizeof(double));
    double *entries = take(&memory, (size_t)(m + 1) * n, sizeof(double));
    Numbering now = {row, column, m, n}, old = {0};
    size_t length = sizeof now + objectives * total;
    char *wanted = take(&memory, total, 1), *saved = take(&memory, length, 1);
    if (memory.failed) {
        PyErr_NoMemory();
        goto done;
    }
    if (!read_rows(&s, blocks, column, entries + n, scale)) goto done;
    for (int j = 0; j < n; j++) s.lower[j] = -1, s.upper[j] = 1, tilt[j] = perturbation(column + j);
    for (int i = 0; i < m; i++) {
        const double *side = (const double *)sides.buf + 3 * i;
        double lower = (side[0] - side[1]) * scale[i], upper = (side[0] + side[1]) * scale[i];
        s.lower[n + i] = fmax(lower, fmin(-2, upper - 1)), s.upper[n + i] = fmin(upper, fmax(2, lower + 1));
    }

    const char *marks = NULL;
    if (PyBytes_Check(bases) && PyBytes_Size(bases) >= (Py_ssize_t)sizeof old) {
        memcpy(&old, PyBytes_AsString(bases), sizeof old);
        if (PyBytes_Size(bases) == (Py_ssize_t)(sizeof old + objectives * (old.rows + old.columns)))
            marks = PyBytes_AsString(bases) + sizeof old;
    }
    int infeasible = 0;
    Py_BEGIN_ALLOW_THREADS
    memcpy(saved, &now, sizeof now);
    simplex_clear(&s);
    for (Py_ssize_t k = 0; k < objectives; k++) {
        double unit = ((const double *)units.buf)[k], *multipliers = (double *)out.buf + k * m;
        for (int j = 0; j < n; j++) {
            cost[j] = ((const double *)costs.buf)[k * n + j] / unit;
            moved[j] = cost[j] + tilt[j];
        }
        if (marks) {
            renumber(marks + k * (old.rows + old.columns), old, now, wanted);
            simplex_restore(&s, wanted);
        }
        for (int attempt = 1, cold = !s.size;; attempt++) {
            int empty = simplex_solve(&s, moved, ray.buf);
            simplex_multipliers(&s, cost, multipliers);
            double error = empty ? INFINITY : simplex_error(&s, cost, multipliers);
            if (error < ACCURATE || attempt == ATTEMPTS || (empty && (cold || infeasible))) {
                infeasible |= empty;
                break;
            }
            cold = !(error < 1);
            for (int v = 0; v < total; v++) wanted[v] = !cold && s.place[v] >= 0;
            simplex_restore(&s, wanted);
        }
        for (int i = 0; i < m; i++) multipliers[i] *= scale[i] * unit;
        for (int v = 0; v < total; v++) saved[sizeof now + k * total + v] = s.place[v] >= 0;
    }
    for (int i = 0; i < m; i++) ((double *)ray.buf)[i] *= scale[i];
    Py_END_ALLOW_THREADS
    result = Py_BuildValue("iy#", infeasible, saved, (Py_ssize_t)length);

done:
    while (memory.count) free(memory.blocks[--memory.count]);
    Py_buffer *views[] = {&sides, &costs, &units, &out, &ray};
    for (size_t k = 0; k < sizeof views / sizeof *views; k++) PyBuffer_Release(views[k]);
    return result;
}

static PyMethodDef methods[] = {
    {"maximise", maximise, METH_VARARGS,
     "maximise(blocks, sides, costs, units, row, column, bases, multipliers, ray) -> (infeasible, bases)"},
    {0},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = methods};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
