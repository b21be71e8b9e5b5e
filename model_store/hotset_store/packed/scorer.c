/* `Scorer`: score.h as a Python type, in a variant for each instruction set. */
#include "module.h"
#include "score.h"

/* Below this many comparisons, about 50 microseconds, giving up the GIL costs more than it saves:
 * getting it back can take a whole switch interval. */
enum { STEPS_UNDER_GIL = 32768 };

typedef struct {
    const char *name;
    size_t (*score)(const Job *);
    Sweep *sweep;
    double split_cost;
} Variant;

#define BUILD_VARIANT(name, target)                                                                \
    target static size_t score_##name(const Job *job) { return score(job); }                       \
    target static void sweep_##name(const Body *body, const Cell *root, uint32_t splits,           \
                                    const Block *block, int16_t *ends)                             \
    {                                                                                              \
        sweep(body, root, splits, block, ends);                                                    \
    }

BUILD_VARIANT(portable, )

#if defined(__GNUC__) && defined(__x86_64__)
BUILD_VARIANT(avx2, __attribute__((target("avx2,bmi2"))))
BUILD_VARIANT(avx512, __attribute__((target("avx2,bmi2,avx512f,avx512bw,avx512vl"))))

static const Variant VARIANTS[] = {
    {"c", score_portable, sweep_portable, 40},
    {"c-avx2", score_avx2, sweep_avx2, 16},
    {"c-avx512", score_avx512, sweep_avx512, 10},
};

static int usable_variants(void)
{
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi2"))
        return 1;
    return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl") ? 3 : 2;
}
#else
static const Variant VARIANTS[] = {{"c", score_portable, sweep_portable, 40}};

static int usable_variants(void) { return 1; }
#endif

typedef struct {
    PyObject_HEAD
    Py_buffer bytes;
    Body body;
    const Variant *variant;
} Scorer;

static size_t steps_of(const Body *body)
{
    /* A balanced tree's depth is the logarithm of its size; real ones are half as deep again. */
    const Head *head = body->head;
    size_t depth = 0;
    for (uint32_t size = head->trees ? head->cells / head->trees : 0; size > 1; size /= 2)
        depth++;
    if (head->symmetric) /* Its levels do not wait for each other. */
        depth /= 3;
    return head->terms + 8 * (size_t)head->slots + head->trees * depth * 3 / 2;
}

/* Returns how many values are not finite, or -1 with an exception set. */
static Py_ssize_t run(Scorer *self, const double *matrix, double *results, size_t rows)
{
    const Variant *variant = self->variant;
    void *scratch = PyMem_Malloc(scratch_size(&self->body, rows));
    Job job = {&self->body, matrix, results, rows, scratch, variant->sweep, variant->split_cost};
    if (scratch == NULL) {
        PyErr_NoMemory();
        return -1;
    }
    bool is_long = rows * steps_of(&self->body) > STEPS_UNDER_GIL;
    PyThreadState *thread = is_long ? PyEval_SaveThread() : NULL;
    size_t not_finite = variant->score(&job);
    if (is_long)
        PyEval_RestoreThread(thread);
    PyMem_Free(scratch);
    return (Py_ssize_t)not_finite;
}

static PyObject *scorer_score_row(Scorer *self, PyObject *row)
{
    Py_ssize_t features = self->body.head->features;
    if (!PyList_Check(row) || PyList_Size(row) != features)
        return PyErr_Format(PyExc_ValueError, "a row is a list of %zd numbers", features);
    double results[3], *values = PyMem_New(double, features + 1);
    if (values == NULL)
        return PyErr_NoMemory();
    bool failed = false;
    for (Py_ssize_t i = 0; i < features && !failed; i++) {
        PyObject *item = PyList_GetItem(row, i);
        values[i] = item ? PyFloat_AsDouble(item) : -1;
        failed = values[i] == -1 && PyErr_Occurred();
    }
    failed = failed || run(self, values, results, 1) < 0;
    PyMem_Free(values);
    return failed ? NULL : Py_BuildValue("ddd", results[0], results[1], results[2]);
}

static PyObject *scorer_score(Scorer *self, PyObject *args)
{
    Py_buffer matrix = {0}, results = {0};
    Py_ssize_t not_finite = -1;
    if (hold_matrices(args, &matrix, self->body.head->features, &results, 3))
        not_finite = run(self, matrix.buf, results.buf, (size_t)matrix.shape[1]);
    PyBuffer_Release(&matrix);
    PyBuffer_Release(&results);
    return not_finite < 0 ? NULL : PyLong_FromSsize_t(not_finite);
}

static PyObject *scorer_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    int variant;
    PyObject *bytes;
    if (!PyArg_ParseTuple(args, "iO", &variant, &bytes))
        return NULL;
    if (variant < 0 || variant >= usable_variants())
        return PyErr_Format(PyExc_ValueError, "this CPU has no variant %d", variant);
    Scorer *self = (Scorer *)PyType_GenericAlloc(type, 0);
    if (self && hold_body(bytes, &self->bytes, &self->body))
        self->variant = &VARIANTS[variant];
    else
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void scorer_dealloc(Scorer *self)
{
    PyBuffer_Release(&self->bytes);
    free_object((PyObject *)self);
}

static PyObject *scorer_features(Scorer *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(self->body.head->features);
}

static PyObject *scorer_steps(Scorer *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(steps_of(&self->body));
}

static PyObject *scorer_scratch_bytes(Scorer *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(scratch_size(&self->body, MAX_BLOCK));
}

static PyObject *scorer_bounds(Scorer *self, void *Py_UNUSED(closure))
{
    size_t size = self->body.tail ? sizeof(Bounds) * self->body.head->features : 0;
    return PyBytes_FromStringAndSize((const char *)self->body.bounds, (Py_ssize_t)size);
}

static PyMethodDef METHODS[] = {
    {"score_row", (PyCFunction)scorer_score_row, METH_O, NULL},
    {"score", (PyCFunction)scorer_score, METH_VARARGS, NULL},
    {0},
};

static PyGetSetDef PROPERTIES[] = {
    {.name = "features", .get = (getter)scorer_features},
    {.name = "bounds", .get = (getter)scorer_bounds},
    {.name = "steps", .get = (getter)scorer_steps},
    {.name = "scratch_bytes", .get = (getter)scorer_scratch_bytes},
    {0},
};

static PyType_Slot SLOTS[] = {
    {Py_tp_new, scorer_new},
    {Py_tp_dealloc, scorer_dealloc},
    {Py_tp_methods, METHODS},
    {Py_tp_getset, PROPERTIES},
    {0},
};

PyType_Spec SCORER = {
    .name = "hotset_store.packed._kernel.Scorer",
    .basicsize = sizeof(Scorer),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = SLOTS,
};

PyObject *list_variants(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *names = PyTuple_New(usable_variants());
    for (int i = 0; names && i < usable_variants(); i++) {
        PyObject *name = PyUnicode_FromString(VARIANTS[i].name);
        if (name == NULL || PyTuple_SetItem(names, i, name) < 0)
            Py_CLEAR(names);
    }
    return names;
}
