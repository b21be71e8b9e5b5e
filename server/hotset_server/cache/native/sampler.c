/* What `adaptive` does on each request and each miss. The twin is sampler.py.
 *
 * Hashing or releasing a key can run any Python code, so no pointer to a slot is kept across
 * either, and slot numbers that come from the index are checked.
 */
#include "counter.h"
#include "slots.h"

enum { KEY, SIZE, COST, COUNTER, NAMES };
static const char *const NAME_TEXTS[NAMES] = {"key", "size", "cost", "counter"};

typedef struct {
    PyObject_HEAD
    PyObject *history, *index; /* dict: key -> slot */
    Counter *counter;          /* the history's, when last looked at */
    PyObject *names[NAMES];
    int counts_cost;
    Slot newcomer; /* the last one valued, which need not be valued again when it is added */
    Slots all;
    Py_buffer band_ends, outlooks;
} Sampler;

/* Takes up the history's current counter, and so its table. */
static bool follow_history(Sampler *self)
{
    PyObject *object = PyObject_GetAttr(self->history, self->names[COUNTER]);
    Counter *counter = (Counter *)object, *previous = self->counter;
    if (!object)
        return false;
    if (counter != previous && !(is_counter(object) && counter->counts == COUNTS &&
                                 counter->row_limit >= (previous ? previous->row_limit : 0))) {
        Py_DECREF(object);
        PyErr_SetString(PyExc_ValueError, "the history has the wrong shape");
        return false;
    }
    self->counter = counter;
    self->all.table = counter->table.buf;
    Py_XDECREF((PyObject *)previous);
    return true;
}

/* The key's row, from the counter or else from the history, which gives it one. */
static Py_ssize_t row_of(Sampler *self, PyObject *key, bool record)
{
    if (!follow_history(self))
        return FAILED;
    Counter *counter = (Counter *)Py_NewRef((PyObject *)self->counter);
    double now = self->all.now;
    Py_ssize_t row = record ? counter_record(counter, key, now) : counter_find(counter, key);
    Py_DECREF((PyObject *)counter);
    if (row != ABSENT)
        return row;
    PyObject *number =
        PyObject_CallMethod(self->history, record ? "record" : "row", "OL", key, (long long)now);
    bool valid =
        number && follow_history(self) && read_index(number, self->counter->row_limit, &row);
    Py_XDECREF(number);
    return valid ? row : FAILED;
}

static bool read_field(Sampler *self, PyObject *item, int name, double *value)
{
    PyObject *field = PyObject_GetAttr(item, self->names[name]);
    bool valid = field && read_double(field, value);
    Py_XDECREF(field);
    return valid;
}

/* Makes `newcomer` stand for an item, and returns a new reference to its key. */
static PyObject *read_item(Sampler *self, PyObject *item, double *price)
{
    double size;
    *price = 1;
    if (!read_field(self, item, SIZE, &size) ||
        (self->counts_cost && !read_field(self, item, COST, price)))
        return NULL;
    PyObject *key = PyObject_GetAttr(item, self->names[KEY]);
    Py_ssize_t row = key ? row_of(self, key, false) : FAILED;
    if (row == FAILED) {
        Py_XDECREF(key);
        return NULL;
    }
    if (self->newcomer.row != row)
        self->newcomer = (Slot){.row = row};
    self->newcomer.size = size;
    self->newcomer.density = *price / size;
    return key;
}

static bool find_slot(Sampler *self, PyObject *key, Py_ssize_t *slot)
{
    PyObject *number = PyObject_GetItem(self->index, key);
    bool valid = number && read_index(number, self->all.count, slot);
    Py_XDECREF(number);
    return valid;
}

static bool index_slot(Sampler *self, Py_ssize_t slot)
{
    PyObject *key = Py_NewRef(self->all.slots[slot].key), *number = PyLong_FromSsize_t(slot);
    bool stored = number && !PyDict_SetItem(self->index, key, number);
    Py_XDECREF(number);
    Py_DECREF(key);
    return stored;
}

static PyObject *Sampler_request(Sampler *self, PyObject *key)
{
    self->all.now++;
    return none_if(row_of(self, key, true) != FAILED);
}

static PyObject *Sampler_add(Sampler *self, PyObject *item)
{
    double price;
    Slots *all = &self->all;
    PyObject *key = read_item(self, item, &price);
    if (!key)
        return NULL;
    if (all->count == all->capacity) {
        Slot *slots = doubled(all->slots, &all->capacity, sizeof *slots);
        if (!slots) {
            Py_DECREF(key);
            return NULL;
        }
        all->slots = slots;
    }
    all->slots[all->count] = self->newcomer;
    all->slots[all->count].key = key;
    ((int32_t *)self->counter->holds.buf)[self->newcomer.row]++;
    return none_if(index_slot(self, all->count++));
}

static PyObject *Sampler_remove(Sampler *self, PyObject *key)
{
    Slots *all = &self->all;
    Py_ssize_t slot;
    if (!follow_history(self) || !find_slot(self, key, &slot))
        return NULL;
    PyObject *own = all->slots[slot].key;
    ((int32_t *)self->counter->holds.buf)[all->slots[slot].row]--;
    all->slots[slot] = all->slots[--all->count];
    bool done = (slot == all->count || index_slot(self, slot)) && !PyDict_DelItem(self->index, own);
    Py_DECREF(own);
    return none_if(done);
}

static PyObject *Sampler_evict(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    if (!takes(count, 2))
        return NULL;
    self->all.turn += args[1] == Py_None;
    return Sampler_remove(self, args[0]);
}

static PyObject *Sampler_bid(Sampler *self, PyObject *item)
{
    double price;
    PyObject *key = read_item(self, item, &price);
    if (!key)
        return NULL;
    double bid = worth_of(&self->all, &self->newcomer);
    self->all.turn++;
    Py_DECREF(key);
    return PyFloat_FromDouble(bid);
}

static PyObject *Sampler_displace(Sampler *self, PyObject *const *args, Py_ssize_t count)
{
    double shortfall, price;
    Slots *all = &self->all;
    PyObject *victims = takes(count, 2) && read_double(args[1], &shortfall) ? PyList_New(0) : NULL;
    PyObject *key = victims ? read_item(self, args[0], &price) : NULL;
    if (!key) {
        Py_XDECREF(victims);
        return NULL;
    }
    double bid = worth_of(all, &self->newcomer);
    all->candidates = sample(all, price / SECONDS_PER_SAMPLED);
    all->turn++;

    const Valued *cheapest = all->candidates.items;
    int taken = 0, most = Py_MIN(all->candidates.count, PROPOSED);
    while (shortfall > 0 && taken < most && cheapest[taken].worth < bid)
        shortfall -= all->slots[cheapest[taken++].slot].size;
    bool failed = false, declined = shortfall > 0 && taken < most;
    while (shortfall <= 0 && taken-- && !failed) {
        const Slot *victim = all->slots + cheapest[taken].slot;
        if (victim->size <= -shortfall)
            shortfall += victim->size;
        else
            failed = PyList_Insert(victims, 0, victim->key);
    }
    Py_DECREF(key);
    if (!failed && !declined)
        return victims;
    Py_DECREF(victims);
    return none_if(declined);
}

/* Appends `key, worth` to a list. */
static bool append_valued(Sampler *self, PyObject *list, Py_ssize_t at)
{
    if (at >= self->all.count)
        return true;
    Slot *slot = self->all.slots + at;
    double worth = worth_of(&self->all, slot);
    PyObject *pair = Py_BuildValue("Nd", Py_NewRef(slot->key), worth);
    bool appended = pair && !PyList_Append(list, pair);
    Py_XDECREF(pair);
    return appended;
}

static PyObject *Sampler_cheapest(Sampler *self, PyObject *Py_UNUSED(ignored))
{
    if (!follow_history(self))
        return NULL;
    Candidates lowest = sample(&self->all, MAX_SAMPLED);
    PyObject *pairs = PyList_New(0);
    for (int i = 0; pairs && i < Py_MIN(lowest.count, PROPOSED); i++)
        if (!append_valued(self, pairs, lowest.items[i].slot))
            Py_CLEAR(pairs);
    return pairs;
}

static PyObject *Sampler_worths(Sampler *self, PyObject *argument)
{
    Py_ssize_t stride;
    if (!read_index(argument, INT32_MAX, &stride) || !follow_history(self))
        return NULL;
    stride = Py_MAX(stride, 1);
    PyObject *pairs = PyList_New(0);
    for (Py_ssize_t at = self->all.turn % stride; pairs && at < self->all.count; at += stride)
        if (!append_valued(self, pairs, at))
            Py_CLEAR(pairs);
    return pairs;
}

static PyObject *Sampler_set_prefetch(Sampler *self, PyObject *args)
{
    PyObject *key;
    Py_ssize_t slot;
    double worth, until;
    if (!PyArg_ParseTuple(args, "Odd", &key, &worth, &until) || !find_slot(self, key, &slot))
        return NULL;
    self->all.slots[slot].prefetch_worth = worth;
    self->all.slots[slot].prefetch_until = until;
    Py_RETURN_NONE;
}

static PyObject *Sampler_set_network(Sampler *self, PyObject *argument)
{
    Py_buffer parameters;
    if (PyObject_GetBuffer(argument, &parameters, PyBUF_SIMPLE))
        return NULL;
    bool fits = parameters.len == sizeof(Network);
    if (fits) {
        memcpy(&self->all.network, parameters.buf, sizeof(Network));
        self->all.network_number++;
    } else {
        PyErr_SetString(PyExc_ValueError, "the network has the wrong shape");
    }
    PyBuffer_Release(&parameters);
    return none_if(fits);
}

static Py_ssize_t Sampler_length(Sampler *self) { return self->all.count; }

static PyObject *Sampler_now(Sampler *self, void *Py_UNUSED(closure))
{
    return PyLong_FromDouble(self->all.now);
}

static int Sampler_set_now(Sampler *self, PyObject *value, void *Py_UNUSED(closure))
{
    return takes(value != NULL, 1) && read_double(value, &self->all.now) ? 0 : -1;
}

static bool initialise(Sampler *self, PyObject *args)
{
    PyObject *history, *network, *set;
    Slots *all = &self->all;
    if (!PyArg_ParseTuple(args, "OOy*y*p", &history, &network, &self->band_ends, &self->outlooks,
                          &self->counts_cost))
        return false;
    self->history = Py_NewRef(history);
    all->now = 1;
    all->band_ends = self->band_ends.buf;
    all->outlooks = self->outlooks.buf;
    all->bands = length_of(&self->band_ends, sizeof(double)) + 1;
    all->horizons = length_of(&self->outlooks, all->bands * CURVES * sizeof(float));
    for (int i = 0; i < NAMES; i++)
        if (!(self->names[i] = PyUnicode_InternFromString(NAME_TEXTS[i])))
            return false;
    if (!(self->index = PyDict_New()) || !(set = Sampler_set_network(self, network)))
        return false;
    Py_DECREF(set);
    return follow_history(self);
}

static PyObject *Sampler_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self && !initialise((Sampler *)self, args))
        Py_CLEAR(self);
    return self;
}

/* There is no tp_clear, as every cycle runs through the attributes of a Python object. */
static int Sampler_traverse(Sampler *self, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE((PyObject *)self));
    Py_VISIT(self->history);
    Py_VISIT(self->index);
    for (Py_ssize_t at = 0; at < self->all.count; at++)
        Py_VISIT(self->all.slots[at].key);
    return 0;
}

static void Sampler_dealloc(Sampler *self)
{
    PyObject_GC_UnTrack(self);
    Py_XDECREF(self->history);
    Py_XDECREF(self->index);
    Py_XDECREF((PyObject *)self->counter);
    for (int i = 0; i < NAMES; i++)
        Py_XDECREF(self->names[i]);
    for (Py_ssize_t at = 0; at < self->all.count; at++)
        Py_DECREF(self->all.slots[at].key);
    PyMem_Free(self->all.slots);
    PyBuffer_Release(&self->band_ends);
    PyBuffer_Release(&self->outlooks);
    free_instance((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"request", (PyCFunction)Sampler_request, METH_O, NULL},
    {"add", (PyCFunction)Sampler_add, METH_O, NULL},
    {"remove", (PyCFunction)Sampler_remove, METH_O, NULL},
    {"evict", FASTCALL(Sampler_evict), NULL},
    {"bid", (PyCFunction)Sampler_bid, METH_O, NULL},
    {"displace", FASTCALL(Sampler_displace), NULL},
    {"cheapest", (PyCFunction)Sampler_cheapest, METH_NOARGS, NULL},
    {"worths", (PyCFunction)Sampler_worths, METH_O, NULL},
    {"set_prefetch", (PyCFunction)Sampler_set_prefetch, METH_VARARGS, NULL},
    {"set_network", (PyCFunction)Sampler_set_network, METH_O, NULL},
    {0},
};

static PyGetSetDef properties[] = {
    {.name = "now", .get = (getter)Sampler_now, .set = (setter)Sampler_set_now}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, Sampler_new}, {Py_tp_dealloc, Sampler_dealloc}, {Py_tp_traverse, Sampler_traverse},
    {Py_tp_methods, methods}, {Py_tp_getset, properties},       {Py_sq_length, Sampler_length},
    {0},
};

PyType_Spec sampler_spec = {
    .name = "hotset_server.cache.native._native.Sampler",
    .basicsize = sizeof(Sampler),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_HAVE_GC,
    .slots = slots,
};
