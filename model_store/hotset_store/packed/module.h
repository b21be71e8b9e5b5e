/* What the C files of the `_kernel` module share. kernel.py describes its interface. */
#ifndef HOTSET_MODULE_H
#define HOTSET_MODULE_H

#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "body.h"

extern PyType_Spec SCORER, EXPLAINER, LABELS;

/* The names of the scorer's variants that this CPU can run, slowest first. */
PyObject *list_variants(PyObject *module, PyObject *args);

/* Holds the bytes in `view` and checks them as a body. Returns false with an exception set. */
bool hold_body(PyObject *bytes, Py_buffer *view, Body *body);

/* The same for a method's two arguments: float64 matrices of so many lines, and as many rows as
 * each other. Both views must start as zeros, and be released whatever this returns. */
bool hold_matrices(PyObject *args, Py_buffer *in, Py_ssize_t in_lines, Py_buffer *out,
                   Py_ssize_t out_lines);

/* Frees an instance of one of the module's types. */
void free_object(PyObject *self);

#endif
