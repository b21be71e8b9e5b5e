/* What the sampler uses of a history's counter. */
#ifndef HOTSET_COUNTER_H
#define HOTSET_COUNTER_H

#include "native.h"

/* A key's row, by Python's own hash, which text keeps ready. It saves taking the fingerprint. */
typedef struct {
    Py_hash_t hash; /* -1 is no key's */
    Py_ssize_t row;
} Recent;

typedef struct {
    PyObject_HEAD
    PyObject *rows; /* dict: fingerprint -> row */
    PyObject *xxh3;
    Py_buffer table, holds, decays, examples, waiting, cursor;
    Py_ssize_t counts, row_limit, capacity; /* capacity is 0 if nothing is logged */
    double burst;
    Recent *recent;
    size_t recent_count; /* a power of two */
} Counter;

Py_LOCAL_SYMBOL bool is_counter(PyObject *object);

/* Each returns the key's row, or ABSENT, or FAILED. */
Py_LOCAL_SYMBOL Py_ssize_t counter_find(Counter *self, PyObject *key);
Py_LOCAL_SYMBOL Py_ssize_t counter_record(Counter *self, PyObject *key, double now);

#endif
