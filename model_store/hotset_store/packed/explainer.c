/* `Explainer`: shap.h as a Python type. */
#include "module.h"
#include "shap.h"

typedef struct {
    PyObject_HEAD
    Py_buffer bytes;
    PyObject *appendix;
    Explained model;
} Explainer;

static bool hold_appendix(Explainer *self, PyObject *appendix)
{
    self->appendix = Py_NewRef(appendix);
    const char *bytes = PyBytes_AsString(appendix), *fault = "appendix";
    if ((uintptr_t)bytes % sizeof(double) == 0
        && place_appendix(&self->model, bytes, (size_t)PyBytes_Size(appendix))) {
        double *scratch = PyMem_New(double, 6 * (size_t)self->model.max_leaves);
        if (scratch == NULL)
            return PyErr_NoMemory();
        fault = measure_trees(&self->model, scratch) ? NULL : "trees";
        PyMem_Free(scratch);
    }
    if (fault)
        PyErr_Format(PyExc_ValueError, "its body is malformed (%s)", fault);
    return fault == NULL;
}

static PyObject *explainer_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *body, *appendix;
    if (!PyArg_ParseTuple(args, "OS", &body, &appendix))
        return NULL;
    Explainer *self = (Explainer *)PyType_GenericAlloc(type, 0);
    if (self == NULL)
        return NULL;
    if (!hold_body(body, &self->bytes, &self->model.body) || !hold_appendix(self, appendix))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void explainer_dealloc(Explainer *self)
{
    PyBuffer_Release(&self->bytes);
    Py_XDECREF(self->appendix);
    free_object((PyObject *)self);
}

static PyObject *explainer_explain(Explainer *self, PyObject *args)
{
    const Explained *model = &self->model;
    if (model->depth > MAX_EXPLAINED_DEPTH) /* Each level takes some of the C stack. */
        return PyErr_Format(PyExc_ValueError, "a tree is %u splits deep", model->depth);
    void *scratch = PyMem_Malloc(explaining_size(model));
    if (scratch == NULL)
        return PyErr_NoMemory();
    Py_buffer matrix = {0}, amounts = {0};
    Py_ssize_t features = model->body.head->features;
    bool held = hold_matrices(args, &matrix, features, &amounts, features);
    if (held) {
        PyThreadState *thread = PyEval_SaveThread();
        explain(model, matrix.buf, amounts.buf, (size_t)matrix.shape[1], scratch);
        PyEval_RestoreThread(thread);
    }
    PyBuffer_Release(&matrix);
    PyBuffer_Release(&amounts);
    PyMem_Free(scratch);
    return held ? PyFloat_FromDouble(model->base) : NULL;
}

static PyObject *explainer_depth(Explainer *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(self->model.depth);
}

static PyObject *explainer_scratch_bytes(Explainer *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(explaining_size(&self->model));
}

static PyMethodDef METHODS[] = {
    {"explain", (PyCFunction)explainer_explain, METH_VARARGS, NULL},
    {0},
};

static PyGetSetDef PROPERTIES[] = {
    {.name = "depth", .get = (getter)explainer_depth},
    {.name = "scratch_bytes", .get = (getter)explainer_scratch_bytes},
    {0},
};

static PyType_Slot SLOTS[] = {
    {Py_tp_new, explainer_new},
    {Py_tp_dealloc, explainer_dealloc},
    {Py_tp_methods, METHODS},
    {Py_tp_getset, PROPERTIES},
    {0},
};

PyType_Spec EXPLAINER = {
    .name = "hotset_store.packed._kernel.Explainer",
    .basicsize = sizeof(Explainer),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = SLOTS,
};
