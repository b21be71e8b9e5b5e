/* Values a sample of `adaptive`'s residents. The twin is sampler.py.
 *
 * The network's output for a resident changes only with its row or with the network, and its rate
 * only when its age also enters another band. So each slot keeps both, and most valuations are
 * three comparisons.
 */
#include "network.h"

#include <string.h>

enum { CANDIDATES = 12, PROPOSED = CANDIDATES / 2, MIN_SAMPLED = 8, MAX_SAMPLED = 64 };

typedef struct {
    Py_ssize_t row;
    double density, prefetch_worth, prefetch_until;
    /* `weights` hold for this network and this state of the row, and `rate` also until then. */
    uint64_t network_number;
    double row_time, row_count, rate_until;
    float rate, weights[CURVES];
} Slot;

typedef struct {
    double worth;
    Py_ssize_t slot;
} Valued;

/* The cheapest of a sample, in rising order. */
typedef struct {
    Valued items[CANDIDATES];
    int count;
} Candidates;

typedef struct {
    PyObject_HEAD
    Py_buffer band_ends, outlooks, table;
    double now;
    Py_ssize_t bands, horizons;
    Network network;
    uint64_t network_number;
    Slot *slots, newcomer; /* The last newcomer is kept so that it need not be valued again. */
    Py_ssize_t count, capacity, turn;
    Candidates candidates;
} Sampler;

/* The band of an age: how many bands end at or before it. */
static Py_ssize_t band_of(const Sampler *self, double age)
{
    const double *ends = self->band_ends.buf;
    Py_ssize_t low = 0;
    for (Py_ssize_t span = self->bands; span > 1; span -= span / 2)
        low += ends[low + span / 2 - 1] <= age ? span / 2 : 0;
    return low;
}

static void update_rate(const Sampler *self, Slot *slot)
{
    Py_ssize_t band = band_of(self, self->now - slot->row_time);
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
static bool value(const Sampler *self, Slot *slot, double *worth)
{
    if (slot->row >= length_of(&self->table, sizeof(Row))) {
        PyErr_SetString(PyExc_IndexError, "the row is not in the history's table");
        return false;
    }
    const double *row = ((Row *)self->table.buf)[slot->row];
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
    if (self->now >= slot->rate_until)
        update_rate(self, slot);
    *worth = slot->rate * slot->density;
    if (self->now < slot->prefetch_until && slot->prefetch_worth > *worth)
        *worth = slot->prefetch_worth;
    return true;
}

/* Reads the arguments `table, now`. The table's buffer is kept until another table is given. */
static bool read_history(Sampler *self, PyObject *const *args)
{
    if (args[0] != self->table.obj) {
        PyBuffer_Release(&self->table);
        self->table.len = 0;
        if (PyObject_GetBuffer(args[0], &self->table, PyBUF_SIMPLE))
            return false;
    }
    return read_double(args[1], &self->now);
}

static bool precedes(Valued a, Valued b)
{
    return a.worth < b.worth || (a.worth == b.worth && a.slot < b.slot);
}

/* Inserts in order, unless the slot is there already or all the others are cheaper. */
static void consider(Candidates *lowest, Valued valued)
{
    Valued *items = lowest->items;
    int place = lowest->count;
    while (place && precedes(valued, items[place - 1]))
        place--;
    if (place == CANDIDATES || (place && items[place - 1].slot == valued.slot))
        return;
    lowest->count += lowest->count < CANDIDATES;
    memmove(items + place + 1, items + place, (lowest->count - 1 - place) * sizeof *items);
    items[place] = valued;
}

static bool sample(Sampler *self, double width, Candidates *lowest)
{
    width = width > MAX_SAMPLED ? MAX_SAMPLED : width > MIN_SAMPLED ? width : MIN_SAMPLED;
    Py_ssize_t stride = (Py_ssize_t)(self->count / width) + 1;
    Valued next;
    lowest->count = 0;
    for (int i = 0; i < self->candidates.count; i++) {
        if ((next.slot = self->candidates.items[i].slot) >= self->count)
            continue;
        if (!value(self, self->slots + next.slot, &next.worth))
            return false;
        consider(lowest, next);
    }
    for (next.slot = self->turn % stride; next.slot < self->count; next.slot += stride) {
        if (!value(self, self->slots + next.slot, &next.worth))
            return false;
        consider(lowest, next);
    }
    return true;
}

/* A list of `key, worth`. */
static PyObject *proposals(const Candidates *lowest, PyObject *keys)
{
    int count = Py_MIN(lowest->count, PROPOSED);
    PyObject *pairs = PyList_New(count);
    for (int i = 0; pairs && i < count; i++) {
        PyObject *key = Py_XNewRef(PyList_GetItem(keys, lowest->items[i].slot));
        PyObject *worth = key ? PyFloat_FromDouble(lowest->items[i].worth) : NULL;
        PyObject *pair = worth ? PyTuple_Pack(2, key, worth) : NULL;
        Py_XDECREF(key);
        Py_XDECREF(worth);
        if (pair)
            PyList_SetItem(pairs, i, pair);
        else
            Py_CLEAR(pairs);
    }
    return pairs;
}

static PyObject *Sampler_cheapest(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    double width;
    if (!takes(count, 4) || !read_double(args[3], &width) || !read_history(self, args))
        return NULL;
    Candidates lowest;
    return sample(self, width, &lowest) ? proposals(&lowest, args[2]) : NULL;
}

static PyObject *Sampler_challenge(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    Slot newcomer = {.density = 1};
    double width, rate;
    if (!takes(count, 5) || !read_double(args[3], &width) ||
        !read_index(args[4], PY_SSIZE_T_MAX, &newcomer.row) || !read_history(self, args))
        return NULL;
    Candidates lowest;
    if (!value(self, &newcomer, &rate) || !sample(self, width, &lowest))
        return NULL;
    self->candidates = lowest;
    self->turn++;
    self->newcomer = newcomer;
    return Py_BuildValue("dN", rate, proposals(&lowest, args[2]));
}

static PyObject *Sampler_rotate(Sampler *self, PyObject *Py_UNUSED(ignored))
{
    self->turn++;
    Py_RETURN_NONE;
}

static PyObject *Sampler_worths(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    Py_ssize_t listed;
    if (!takes(count, 3) || (listed = PyList_Size(args[2])) < 0 || !read_history(self, args))
        return NULL;
    PyObject *worths = PyList_New(listed);
    for (Py_ssize_t i = 0, slot; worths && i < listed; i++) {
        PyObject *given = PyList_GetItem(args[2], i), *number;
        double worth;
        if (given && read_index(given, self->count, &slot) &&
            value(self, self->slots + slot, &worth) && (number = PyFloat_FromDouble(worth)))
            PyList_SetItem(worths, i, number);
        else
            Py_CLEAR(worths);
    }
    return worths;
}

static PyObject *Sampler_append(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    Py_ssize_t row;
    double density;
    if (!takes(count, 2) || !read_index(args[0], PY_SSIZE_T_MAX, &row) ||
        !read_double(args[1], &density))
        return NULL;
    Slot slot = self->newcomer.row == row ? self->newcomer : (Slot){.row = row};
    slot.density = density;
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
    PyBuffer_Release(&self->table);
    PyMem_Free(self->slots);
    free_instance((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"append", FASTCALL(Sampler_append), NULL},
    {"remove", (PyCFunction)Sampler_remove, METH_O, NULL},
    {"set_prefetch", FASTCALL(Sampler_set_prefetch), NULL},
    {"set_network", (PyCFunction)Sampler_set_network, METH_O, NULL},
    {"worths", FASTCALL(Sampler_worths), NULL},
    {"cheapest", FASTCALL(Sampler_cheapest), NULL},
    {"challenge", FASTCALL(Sampler_challenge), NULL},
    {"rotate", (PyCFunction)Sampler_rotate, METH_NOARGS, NULL},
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
