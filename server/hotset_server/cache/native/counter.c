/* Counts a request in its key's row of the history, and logs it. The twin is counter.py. */
#include "counter.h"

/* RequestLog.cursor */
typedef struct {
    double added, credit, share;
} Cursor;

enum { MAX_RECENT = 8192 };

static double *row_of(Counter *self, Py_ssize_t row)
{
    return (double *)self->table.buf + row * (self->counts + 2);
}

static double *example_of(Counter *self, int64_t number)
{
    return (double *)self->examples.buf + (uint64_t)number % self->capacity * (self->counts + 3);
}

static PyObject *fingerprint(Counter *self, PyObject *key, int64_t hash)
{
    PyObject *bytes;
    if (PyUnicode_Check(key)) {
        bytes = PyUnicode_AsEncodedString(key, NULL, "surrogatepass");
    } else {
        char big_endian[8];
        for (int i = 0; i < 8; i++)
            big_endian[i] = (char)((uint64_t)hash >> (56 - 8 * i));
        bytes = PyBytes_FromStringAndSize(big_endian, 8);
    }
    PyObject *digest = bytes ? PyObject_CallFunctionObjArgs(self->xxh3, bytes, NULL) : NULL;
    Py_XDECREF(bytes);
    return digest;
}

static void count_request(Counter *self, double *row, double now)
{
    const double *decays = self->decays.buf;
    Py_ssize_t counts = self->counts;
    double gap = now - row[counts + 1];
    for (Py_ssize_t i = 0; i < counts; i++) {
        double exponent = -decays[i] * gap;
        /* Below this the old count is lost in rounding, and exp() is slow to underflow. */
        row[i] = exponent < -100 ? 1 : row[i] * exp(exponent) + 1;
    }
    if (0 < gap && gap < self->burst)
        row[counts - 1] -= 1 - gap / self->burst;
    row[counts] = gap ? gap : 1;
    row[counts + 1] = now;
}

static void log_request(Counter *self, Py_ssize_t row, double now)
{
    if (!self->capacity)
        return;
    Cursor *cursor = self->cursor.buf;
    int64_t *waiting = (int64_t *)self->waiting.buf + row, added = (int64_t)cursor->added;
    Py_ssize_t columns = self->counts + 2;
    if (*waiting >= 0 && *waiting >= added - self->capacity)
        example_of(self, *waiting)[columns] = now;
    *waiting = -1;
    if ((cursor->credit += cursor->share) < 1)
        return;
    double *example = example_of(self, added);
    memcpy(example, row_of(self, row), columns * sizeof(double));
    example[columns] = 0;
    *waiting = added;
    cursor->added += 1;
    cursor->credit -= 1;
}

Py_ssize_t counter_find(Counter *self, PyObject *key)
{
    Py_hash_t hash = PyObject_Hash(key);
    if (hash == -1)
        return FAILED;
    Recent *recent = self->recent + (hash & (self->recent_count - 1));
    if (recent->hash == hash)
        return recent->row;
    PyObject *owner = fingerprint(self, key, hash);
    PyObject *number = owner ? PyDict_GetItemWithError(self->rows, owner) : NULL;
    Py_XDECREF(owner);
    Py_ssize_t row;
    if (!number || !read_index(number, self->row_limit, &row))
        return PyErr_Occurred() ? FAILED : ABSENT;
    *recent = (Recent){hash, row};
    return row;
}

Py_ssize_t counter_record(Counter *self, PyObject *key, double now)
{
    Py_ssize_t row = counter_find(self, key);
    if (row >= 0) {
        count_request(self, row_of(self, row), now);
        log_request(self, row, now);
    }
    return row;
}

static PyObject *row_or_none(Py_ssize_t row)
{
    return row == FAILED ? NULL : row == ABSENT ? Py_NewRef(Py_None) : PyLong_FromSsize_t(row);
}

static PyObject *Counter_find(Counter *self, PyObject *key)
{
    return row_or_none(counter_find(self, key));
}

static PyObject *Counter_record(Counter *self, PyObject *const *args, Py_ssize_t count)
{
    double now;
    if (!takes(count, 2) || !read_double(args[1], &now))
        return NULL;
    return row_or_none(counter_record(self, args[0], now));
}

static PyObject *Counter_log(Counter *self, PyObject *const *args, Py_ssize_t count)
{
    double now;
    Py_ssize_t row;
    if (!takes(count, 2) || !read_index(args[0], self->row_limit, &row) ||
        !read_double(args[1], &now))
        return NULL;
    log_request(self, row, now);
    Py_RETURN_NONE;
}

static bool bind(Counter *self, PyObject *args)
{
    PyObject *rows, *log;
    if (!PyArg_ParseTuple(args, "O!w*w*y*dO", &PyDict_Type, &rows, &self->table, &self->holds,
                          &self->decays, &self->burst, &log))
        return false;
    self->rows = Py_NewRef(rows);
    PyObject *xxhash = PyImport_ImportModule("xxhash");
    self->xxh3 = xxhash ? PyObject_GetAttrString(xxhash, "xxh3_64_intdigest") : NULL;
    Py_XDECREF(xxhash);
    if (!self->xxh3)
        return false;
    self->counts = length_of(&self->decays, sizeof(double));
    self->row_limit = length_of(&self->table, (self->counts + 2) * sizeof(double));
    bool agree = self->counts > 0 && length_of(&self->holds, sizeof(int32_t)) == self->row_limit;
    if (log != Py_None) {
        const char *names[] = {"examples", "waiting", "cursor"};
        Py_buffer *buffers[] = {&self->examples, &self->waiting, &self->cursor};
        for (int i = 0; i < 3; i++) {
            PyObject *array = PyObject_GetAttrString(log, names[i]);
            bool failed = !array || PyObject_GetBuffer(array, buffers[i], PyBUF_WRITABLE);
            Py_XDECREF(array);
            if (failed)
                return false;
        }
        self->capacity = length_of(&self->examples, (self->counts + 3) * sizeof(double));
        agree &= self->cursor.len == sizeof(Cursor) &&
                 length_of(&self->waiting, sizeof(int64_t)) == self->row_limit;
    }
    if (!agree)
        PyErr_SetString(PyExc_ValueError, "the history's arrays do not agree in size");
    return agree;
}

static bool allocate_recent(Counter *self)
{
    size_t count = MAX_RECENT;
    while (count > 1 && count > (size_t)self->row_limit)
        count /= 2;
    if (!(self->recent = PyMem_New(Recent, count))) {
        PyErr_NoMemory();
        return false;
    }
    for (size_t i = 0; i < count; i++)
        self->recent[i].hash = -1;
    self->recent_count = count;
    return true;
}

static PyObject *Counter_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    Counter *self = (Counter *)PyType_GenericAlloc(type, 0);
    if (self && !(bind(self, args) && allocate_recent(self)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void Counter_dealloc(Counter *self)
{
    Py_XDECREF(self->rows);
    Py_XDECREF(self->xxh3);
    PyMem_Free(self->recent);
    PyBuffer_Release(&self->table);
    PyBuffer_Release(&self->holds);
    PyBuffer_Release(&self->decays);
    PyBuffer_Release(&self->examples);
    PyBuffer_Release(&self->waiting);
    PyBuffer_Release(&self->cursor);
    free_instance((PyObject *)self);
}

bool is_counter(PyObject *object)
{
    return PyType_GetSlot(Py_TYPE(object), Py_tp_dealloc) == (void *)Counter_dealloc;
}

static PyMethodDef methods[] = {
    {"find", (PyCFunction)Counter_find, METH_O, NULL},
    {"record", FASTCALL(Counter_record), NULL},
    {"log", FASTCALL(Counter_log), NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, Counter_new}, {Py_tp_dealloc, Counter_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec counter_spec = {
    .name = "hotset_server.cache.native._native.RequestCounter",
    .basicsize = sizeof(Counter),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};
