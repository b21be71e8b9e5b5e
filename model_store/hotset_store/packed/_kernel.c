/* The compiled kernel as a Python module. kernel.py describes its interface. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "score.h"

#if PY_BIG_ENDIAN
#error "Packed models are little-endian; this machine scores them on the NumPy path."
#endif

/* Below this many comparisons, about 50 microseconds, giving up the GIL costs more than it saves:
 * getting it back can take a whole switch interval. */
enum { STEPS_UNDER_GIL = 32768 };

typedef struct {
    const char *name;
    size_t (*score)(const Job *);
} Variant;

static size_t score_portable(const Job *job) { return score(job, 40); }

#if defined(__GNUC__) && defined(__x86_64__)
__attribute__((target("avx2,bmi2"))) static size_t score_avx2(const Job *job)
{
    return score(job, 16);
}

__attribute__((target("avx2,bmi2,avx512f,avx512bw,avx512vl"))) static size_t
score_avx512(const Job *job)
{
    return score(job, 10);
}

static const Variant VARIANTS[] = {
    {"c", score_portable}, {"c-avx2", score_avx2}, {"c-avx512", score_avx512}};

static int usable_variants(void)
{
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi2"))
        return 1;
    return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl") ? 3 : 2;
}
#else
static const Variant VARIANTS[] = {{"c", score_portable}};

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
    /* A balanced tree's depth is the logarithm of its size; real ones run about half as deep again. */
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
    Job job = {&self->body, matrix, results, rows, PyMem_Malloc(scratch_size(&self->body, rows))};
    if (job.scratch == NULL) {
        PyErr_NoMemory();
        return -1;
    }
    bool is_long = rows * steps_of(&self->body) > STEPS_UNDER_GIL;
    PyThreadState *thread = is_long ? PyEval_SaveThread() : NULL;
    size_t not_finite = self->variant->score(&job);
    if (is_long)
        PyEval_RestoreThread(thread);
    PyMem_Free(job.scratch);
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

static bool is_matrix(const Py_buffer *view, Py_ssize_t lines)
{
    return view->ndim == 2 && view->shape[0] == lines && strcmp(view->format, "d") == 0;
}

static PyObject *scorer_score(Scorer *self, PyObject *args)
{
    PyObject *matrix_object, *results_object;
    Py_buffer matrix = {0}, results = {0};
    Py_ssize_t not_finite = -1;
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT;
    if (PyArg_UnpackTuple(args, "score", 2, 2, &matrix_object, &results_object)
        && PyObject_GetBuffer(matrix_object, &matrix, flags) == 0
        && PyObject_GetBuffer(results_object, &results, flags | PyBUF_WRITABLE) == 0) {
        if (is_matrix(&matrix, self->body.head->features) && is_matrix(&results, 3)
            && matrix.shape[1] == results.shape[1])
            not_finite = run(self, matrix.buf, results.buf, (size_t)matrix.shape[1]);
        else
            PyErr_SetString(PyExc_ValueError, "expected float64 (features, rows) and (3, rows)");
    }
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
    if (self == NULL)
        return NULL;
    self->variant = &VARIANTS[variant];

    const char *fault;
    if (PyObject_GetBuffer(bytes, &self->bytes, PyBUF_SIMPLE) < 0)
        ;
    else if (!self->bytes.readonly)
        PyErr_SetString(PyExc_TypeError, "a body must not be able to change once it is checked");
    else if ((uintptr_t)self->bytes.buf % sizeof(double))
        PyErr_SetString(PyExc_ValueError, "its body is malformed (alignment)");
    else if ((fault = open_body(&self->body, self->bytes.buf, (size_t)self->bytes.len)))
        PyErr_Format(PyExc_ValueError, "its body is malformed (%s)", fault);
    else
        return (PyObject *)self;
    Py_DECREF(self);
    return NULL;
}

static void scorer_dealloc(Scorer *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    PyBuffer_Release(&self->bytes);
    PyObject_Free(self);
    Py_DECREF(type);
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

static PyMethodDef SCORER_METHODS[] = {
    {"score_row", (PyCFunction)scorer_score_row, METH_O, NULL},
    {"score", (PyCFunction)scorer_score, METH_VARARGS, NULL},
    {0},
};

static PyGetSetDef SCORER_PROPERTIES[] = {
    {.name = "features", .get = (getter)scorer_features},
    {.name = "bounds", .get = (getter)scorer_bounds},
    {.name = "steps", .get = (getter)scorer_steps},
    {.name = "scratch_bytes", .get = (getter)scorer_scratch_bytes},
    {0},
};

static PyType_Slot SCORER_SLOTS[] = {
    {Py_tp_new, scorer_new},
    {Py_tp_dealloc, scorer_dealloc},
    {Py_tp_methods, SCORER_METHODS},
    {Py_tp_getset, SCORER_PROPERTIES},
    {0},
};

static PyType_Spec SCORER = {
    .name = "hotset_store.packed._kernel.Scorer",
    .basicsize = sizeof(Scorer),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = SCORER_SLOTS,
};

static PyObject *variants(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *names = PyTuple_New(usable_variants());
    for (int i = 0; names && i < usable_variants(); i++) {
        PyObject *name = PyUnicode_FromString(VARIANTS[i].name);
        if (name == NULL || PyTuple_SetItem(names, i, name) < 0)
            Py_CLEAR(names);
    }
    return names;
}

static int add_scorer(PyObject *module)
{
    PyObject *type = PyType_FromSpec(&SCORER);
    int status = PyModule_AddObjectRef(module, "Scorer", type);
    Py_XDECREF(type);
    return status;
}

static PyMethodDef FUNCTIONS[] = {{"variants", variants, METH_NOARGS, NULL}, {0}};
static PyModuleDef_Slot MODULE_SLOTS[] = {{Py_mod_exec, add_scorer}, {0}};
static PyModuleDef MODULE = {
    PyModuleDef_HEAD_INIT,
    .m_name = "hotset_store.packed._kernel",
    .m_methods = FUNCTIONS,
    .m_slots = MODULE_SLOTS,
};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&MODULE); }
