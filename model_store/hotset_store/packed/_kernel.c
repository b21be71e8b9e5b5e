/* The compiled kernel as a Python module. kernel.py describes its interface. */
#include "module.h"

#include <string.h>

#if PY_BIG_ENDIAN
#error "Packed models are little-endian; this machine scores them on the NumPy path."
#endif

bool hold_body(PyObject *bytes, Py_buffer *view, Body *body)
{
    const char *fault = "alignment";
    if (PyObject_GetBuffer(bytes, view, PyBUF_SIMPLE) < 0)
        return false;
    if (!view->readonly) {
        PyErr_SetString(PyExc_TypeError, "a body must not be able to change once it is checked");
        return false;
    }
    if ((uintptr_t)view->buf % sizeof(double) == 0)
        fault = open_body(body, view->buf, (size_t)view->len);
    if (fault)
        PyErr_Format(PyExc_ValueError, "its body is malformed (%s)", fault);
    return fault == NULL;
}

static bool is_matrix(const Py_buffer *view, Py_ssize_t lines)
{
    return view->ndim == 2 && view->shape[0] == lines && strcmp(view->format, "d") == 0;
}

bool hold_matrices(PyObject *args, Py_buffer *in, Py_ssize_t in_lines, Py_buffer *out,
                   Py_ssize_t out_lines)
{
    PyObject *in_object, *out_object;
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT;
    if (!PyArg_ParseTuple(args, "OO", &in_object, &out_object)
        || PyObject_GetBuffer(in_object, in, flags) < 0
        || PyObject_GetBuffer(out_object, out, flags | PyBUF_WRITABLE) < 0)
        return false;
    if (is_matrix(in, in_lines) && is_matrix(out, out_lines) && in->shape[1] == out->shape[1])
        return true;
    PyErr_Format(PyExc_ValueError, "expected float64 (%zd, rows) and (%zd, rows)", in_lines,
                 out_lines);
    return false;
}

void free_object(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

static int add_types(PyObject *module)
{
    PyType_Spec *specs[] = {&SCORER, &EXPLAINER, &LABELS};
    int status = 0;
    for (size_t i = 0; status == 0 && i < sizeof specs / sizeof *specs; i++) {
        PyObject *type = PyType_FromSpec(specs[i]);
        status = type ? PyModule_AddType(module, (PyTypeObject *)type) : -1;
        Py_XDECREF(type);
    }
    return status;
}

static PyMethodDef FUNCTIONS[] = {{"variants", list_variants, METH_NOARGS, NULL}, {0}};
static PyModuleDef_Slot MODULE_SLOTS[] = {{Py_mod_exec, add_types}, {0}};
static PyModuleDef MODULE = {
    PyModuleDef_HEAD_INIT,
    .m_name = "hotset_store.packed._kernel",
    .m_methods = FUNCTIONS,
    .m_slots = MODULE_SLOTS,
};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&MODULE); }
