/* Values a sample of `adaptive`'s residents. The twin is sampler.py.
 *
 * The network's output for a resident changes only with its row or with the network, and its rate
 * only when its age also enters another band. So each slot keeps both, and most valuations are
 * three comparisons.
 */
#include "network.h"

#include <string.h>

enum { CANDIDATES = 12 };

typedef struct {
    Py_ssize_t row;
    double density, prefetch_worth, prefetch_until;
    /* `weights` hold for this network and this state of the row, and `rate` also until then. */
    uint64_t network_number;
    double row_time, row_count, rate_until;
    float rate, weights[CURVES];
} Slot;

typedef struct {
    PyObject_HEAD
    Py_buffer band_ends, outlooks;
    Py_ssize_t bands, horizons;
    Network network;
    uint64_t network_number;
    Slot *slots;
    Py_ssize_t count, capacity;
} Sampler;

/* The history at one moment. */
typedef struct {
    Py_buffer table;
    double now;
} Moment;

typedef struct {
    double worth;
    Py_ssize_t slot;
} Valued;

/* The band of an age: how many bands end at or before it. */
static Py_ssize_t band_of(const Sampler *self, double age)
{
    const double *ends = self->band_ends.buf;
    Py_ssize_t low = 0;
    for (Py_ssize_t span = self->bands; span > 1; span -= span / 2)
        low += ends[low + span / 2 - 1] <= age ? span / 2 : 0;
    return low;
}

static void update_rate(const Sampler *self, Slot *slot, double now)
{
    Py_ssize_t band = band_of(self, now - slot->row_time);
    const float *outlook = (float *)self->outlooks.buf + band * self->horizons * CURVES;
    slot->rate = 0;
    for (Py_ssize_t horizon = 0; horizon < self->horizons; horizon++, outlook += CURVES) {
        float rate = 0;
        for (int c = 0; c < CURVES; c++)
            rate += outlook[c] * slot->weights[c];
        slot->rate = rate > slot->rate ? rate : slot->rate;
    }
    const double *ends = self->band_ends.buf;
    slot->rate_until = band < self->bands - 1 ? slot->row_time + ends[band] : INFINITY;
}

/* False, with an exception set, if the slot's row is not in the table. */
static bool value(const Sampler *self, Slot *slot, const Moment *at, double *worth)
{
    if (slot->row >= length_of(&at->table, sizeof(Row))) {
        PyErr_SetString(PyExc_IndexError, "the row is not in the history's table");
        return false;
    }
    const double *row = ((Row *)at->table.buf)[slot->row];
    if (slot->network_number != self->network_number || slot->row_time != row[LAST] ||
        slot->row_count != row[0]) {
        Activations seen;
        forward(&self->network, row, &seen);
        memcpy(slot->weights, seen.weights, sizeof slot->weights);
        slot->network_number = self->network_number;
        slot->row_time = row[LAST];
        slot->row_count = row[0];
        slot->rate_until = -INFINITY;
    }
    if (at->now >= slot->rate_until)
        update_rate(self, slot, at->now);
    *worth = slot->rate * slot->density;
    if (at->now < slot->prefetch_until && slot->prefetch_worth > *worth)
        *worth = slot->prefetch_worth;
    return true;
}

/* Reads the arguments `table, now`. If it succeeds, the caller releases `at->table`. */
static bool read_moment(PyObject *const *args, Moment *at)
{
    return read_double(args[1], &at->now) && !PyObject_GetBuffer(args[0], &at->table, PyBUF_SIMPLE);
}

static bool precedes(Valued a, Valued b)
{
    return a.worth < b.worth || (a.worth == b.worth && a.slot < b.slot);
}

/* Inserts into the sorted `lowest`, which holds no slot twice and at most CANDIDATES. */
static void keep_lowest(Valued *lowest, int *count, Valued valued)
{
    int place = *count;
    while (place && precedes(valued, lowest[place - 1]))
        place--;
    if (place == CANDIDATES || (place && lowest[place - 1].slot == valued.slot))
        return;
    *count += *count < CANDIDATES;
    memmove(lowest + place + 1, lowest + place, (*count - 1 - place) * sizeof *lowest);
    lowest[place] = valued;
}

/* The pair of lists `slots, worths`. */
static PyObject *as_lists(const Valued *valued, Py_ssize_t count)
{
    PyObject *slots = PyList_New(count), *worths = PyList_New(count);
    bool built = slots && worths;
    for (Py_ssize_t i = 0; built && i < count; i++) {
        PyObject *slot = PyLong_FromSsize_t(valued[i].slot);
        PyObject *worth = PyFloat_FromDouble(valued[i].worth);
        PyList_SetItem(slots, i, slot);
        PyList_SetItem(worths, i, worth);
        built = slot && worth;
    }
    PyObject *pair = built ? PyTuple_Pack(2, slots, worths) : NULL;
    Py_XDECREF(slots);
    Py_XDECREF(worths);
    return pair;
}

static PyObject *Sampler_cheapest(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    Py_ssize_t start, stride, listed;
    Moment at;
    if (!takes(count, 5) || !read_index(args[2], INT32_MAX, &start) ||
        !read_index(args[3], INT32_MAX, &stride) || (listed = PyList_Size(args[4])) < 0 ||
        !read_moment(args, &at))
        return NULL;
    Valued lowest[CANDIDATES], next;
    int kept = 0;
    bool valid = true;
    for (Py_ssize_t i = 0; valid && i < listed; i++) {
        PyObject *candidate = PyList_GetItem(args[4], i);
        valid = candidate && read_index(candidate, PY_SSIZE_T_MAX, &next.slot);
        if (valid && next.slot < self->count &&
            (valid = value(self, self->slots + next.slot, &at, &next.worth)))
            keep_lowest(lowest, &kept, next);
    }
    for (next.slot = start; valid && next.slot < self->count; next.slot += Py_MAX(stride, 1))
        if ((valid = value(self, self->slots + next.slot, &at, &next.worth)))
            keep_lowest(lowest, &kept, next);
    PyBuffer_Release(&at.table);
    return valid ? as_lists(lowest, kept) : NULL;
}

static PyObject *Sampler_worths(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    Py_ssize_t listed;
    Moment at;
    if (!takes(count, 3) || (listed = PyList_Size(args[2])) < 0 || !read_moment(args, &at))
        return NULL;
    PyObject *worths = PyList_New(listed);
    for (Py_ssize_t i = 0, slot; worths && i < listed; i++) {
        PyObject *given = PyList_GetItem(args[2], i), *number;
        double worth;
        if (given && read_index(given, self->count, &slot) &&
            value(self, self->slots + slot, &at, &worth) && (number = PyFloat_FromDouble(worth)))
            PyList_SetItem(worths, i, number);
        else
            Py_CLEAR(worths);
    }
    PyBuffer_Release(&at.table);
    return worths;
}

static PyObject *Sampler_rate(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    Slot slot = {.density = 1};
    Moment at;
    double rate;
    if (!takes(count, 3) || !read_index(args[2], PY_SSIZE_T_MAX, &slot.row) ||
        !read_moment(args, &at))
        return NULL;
    bool valid = value(self, &slot, &at, &rate);
    PyBuffer_Release(&at.table);
    return valid ? PyFloat_FromDouble(rate) : NULL;
}

static PyObject *Sampler_append(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    Slot slot = {0};
    if (!takes(count, 2) || !read_index(args[0], PY_SSIZE_T_MAX, &slot.row) ||
        !read_double(args[1], &slot.density))
        return NULL;
    if (self->count == self->capacity) {
        Slot *slots = doubled(self->slots, &self->capacity, sizeof slot);
        if (!slots)
            return NULL;
        self->slots = slots;
    }
    self->slots[self->count++] = slot;
    Py_RETURN_NONE;
}

static PyObject *Sampler_remove(Sampler *self, PyObject *argument)
{
    Py_ssize_t slot;
    if (!read_index(argument, self->count, &slot))
        return NULL;
    Py_ssize_t row = self->slots[slot].row;
    self->slots[slot] = self->slots[--self->count];
    return PyLong_FromSsize_t(row);
}

static PyObject *Sampler_set_prefetch(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    Py_ssize_t slot;
    double worth, until;
    if (!takes(count, 3) || !read_double(args[1], &worth) || !read_double(args[2], &until) ||
        !read_index(args[0], self->count, &slot))
        return NULL;
    self->slots[slot].prefetch_worth = worth;
    self->slots[slot].prefetch_until = until;
    Py_RETURN_NONE;
}

static PyObject *Sampler_set_network(Sampler *self, PyObject *argument)
{
    Py_buffer parameters;
    if (PyObject_GetBuffer(argument, &parameters, PyBUF_SIMPLE))
        return NULL;
    bool fits = parameters.len == sizeof self->network;
    if (fits) {
        memcpy(&self->network, parameters.buf, sizeof self->network);
        self->network_number++;
    }
    PyBuffer_Release(&parameters);
    return fits ? Py_NewRef(Py_None) : PyErr_Format(PyExc_ValueError, "a network of another shape");
}

static PyObject *Sampler_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *parameters, *band_ends, *outlooks;
    if (!PyArg_ParseTuple(args, "OOO", &parameters, &band_ends, &outlooks))
        return NULL;
    Sampler *self = (Sampler *)PyType_GenericAlloc(type, 0);
    PyObject *set = self ? Sampler_set_network(self, parameters) : NULL;
    Py_XDECREF(set);
    if (!set || PyObject_GetBuffer(band_ends, &self->band_ends, PyBUF_SIMPLE) ||
        PyObject_GetBuffer(outlooks, &self->outlooks, PyBUF_SIMPLE)) {
        Py_XDECREF((PyObject *)self);
        return NULL;
    }
    self->bands = length_of(&self->band_ends, sizeof(double)) + 1;
    self->horizons = length_of(&self->outlooks, self->bands * CURVES * sizeof(float));
    return (PyObject *)self;
}

static void Sampler_dealloc(Sampler *self)
{
    PyBuffer_Release(&self->band_ends);
    PyBuffer_Release(&self->outlooks);
    PyMem_Free(self->slots);
    free_instance((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"append", FASTCALL(Sampler_append), NULL},
    {"remove", (PyCFunction)Sampler_remove, METH_O, NULL},
    {"set_prefetch", FASTCALL(Sampler_set_prefetch), NULL},
    {"set_network", (PyCFunction)Sampler_set_network, METH_O, NULL},
    {"rate", FASTCALL(Sampler_rate), NULL},
    {"worths", FASTCALL(Sampler_worths), NULL},
    {"cheapest", FASTCALL(Sampler_cheapest), NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, Sampler_new}, {Py_tp_dealloc, Sampler_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec sampler_spec = {
    .name = "hotset_server.cache.native._native.Sampler",
    .basicsize = sizeof(Sampler),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};
