/* What the files of the extension share. */
#ifndef HOTSET_NATIVE_H
#define HOTSET_NATIVE_H

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

Py_LOCAL_SYMBOL extern PyType_Spec counter_spec, sampler_spec, shadow_spec;
Py_LOCAL_SYMBOL PyObject *train(PyObject *module, PyObject *args);

/* In place of an index. FAILED comes with an exception. */
enum { ABSENT = -1, FAILED = -2 };

/* Casts a METH_FASTCALL function for a PyMethodDef. */
#define FASTCALL(function) (PyCFunction)(void (*)(void))(function), METH_FASTCALL

/* The number of whole items in a buffer. Every index is checked against this. */
static inline Py_ssize_t length_of(const Py_buffer *buffer, size_t item_size)
{
    return buffer->len / (Py_ssize_t)item_size;
}

/* False, with an exception set, unless `count` is `expected`. */
static inline bool takes(Py_ssize_t count, Py_ssize_t expected)
{
    if (count != expected)
        PyErr_Format(PyExc_TypeError, "expected %zd arguments, got %zd", expected, count);
    return count == expected;
}

/* False, with an exception set, unless `number` converts. */
static inline bool read_double(PyObject *number, double *value)
{
    *value = PyLong_Check(number) ? PyLong_AsDouble(number) : PyFloat_AsDouble(number);
    return *value != -1 || !PyErr_Occurred();
}

/* False, with an exception set, unless `number` is an int in [0, limit). */
static inline bool read_index(PyObject *number, Py_ssize_t limit, Py_ssize_t *index)
{
    *index = PyLong_AsSsize_t(number);
    if (*index >= 0 && *index < limit)
        return true;
    if (!PyErr_Occurred())
        PyErr_Format(PyExc_IndexError, "%zd is not from 0 to below %zd", *index, limit);
    return false;
}

static inline PyObject *none_if(bool succeeded) { return succeeded ? Py_NewRef(Py_None) : NULL; }

/* `items` with room for twice `*capacity` of them. NULL, with nothing changed, if that fails. */
static inline void *doubled(void *items, Py_ssize_t *capacity, size_t item_size)
{
    Py_ssize_t larger = *capacity ? 2 * *capacity : 64;
    void *moved = PyMem_Realloc(items, (size_t)larger * item_size);
    if (!moved)
        return PyErr_NoMemory();
    *capacity = larger;
    return moved;
}

/* The last step of every tp_dealloc here. */
static inline void free_instance(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    if (PyType_IS_GC(type))
        PyObject_GC_Del(self);
    else
        PyObject_Free(self);
    Py_DECREF(type);
}

#endif
