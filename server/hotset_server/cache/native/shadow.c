/* What plain LRU would hold, and the account against it. The twin is shadow.py.
 *
 * Each key that LRU holds or that is resident has a node, which is in one of two circular lists:
 * LRU's order, or the extra residents. Hashing or releasing a key can run any Python code, so
 * nodes are named by index, and the lists are whole before either is done.
 */
#include "native.h"

/* The first nodes are the heads of the lists. */
enum { HELD, EXTRA, HEADS };

static const double TOLERANCE = 0.08, BANKED_FILLS = 2, BANKED_LOADS = 200;

typedef struct {
    PyObject *key; /* NULL in a head or a free node */
    double size, price;
    Py_ssize_t previous, next; /* Free nodes are chained by `next`. */
    bool held, resident;
} Node;

typedef struct {
    PyObject_HEAD
    PyObject *index; /* dict: key -> node */
    Node *nodes;
    Py_ssize_t count, capacity, first_free, held;
    double budget, used, held_price, debt, balance;
    long long misses;
} Shadow;

static void detach(Node *nodes, Py_ssize_t at)
{
    nodes[nodes[at].previous].next = nodes[at].next;
    nodes[nodes[at].next].previous = nodes[at].previous;
}

static void move_to_end(Node *nodes, Py_ssize_t at, Py_ssize_t head)
{
    detach(nodes, at);
    nodes[at].previous = nodes[head].previous;
    nodes[at].next = head;
    nodes[nodes[head].previous].next = at;
    nodes[head].previous = at;
}

static Py_ssize_t find(Shadow *self, PyObject *key)
{
    PyObject *number = PyDict_GetItemWithError(self->index, key);
    if (!number)
        return PyErr_Occurred() ? FAILED : ABSENT;
    Py_ssize_t at = PyLong_AsSsize_t(number);
    return self->nodes[at].key ? at : ABSENT;
}

/* The key's node. A new one is in no list, and neither held nor resident. */
static Py_ssize_t find_or_add(Shadow *self, PyObject *key)
{
    Py_ssize_t at = find(self, key);
    if (at != ABSENT)
        return at;
    if (self->first_free) {
        at = self->first_free;
        self->first_free = self->nodes[at].next;
    } else {
        if (self->count == self->capacity) {
            Node *nodes = doubled(self->nodes, &self->capacity, sizeof *nodes);
            if (!nodes)
                return FAILED;
            self->nodes = nodes;
        }
        at = self->count++;
    }
    self->nodes[at] = (Node){.previous = at, .next = at};
    PyObject *number = PyLong_FromSsize_t(at);
    bool failed = !number || PyDict_SetItem(self->index, key, number);
    Py_XDECREF(number);
    if (failed)
        return FAILED;
    self->nodes[at].key = Py_NewRef(key);
    return at;
}

static bool forget(Shadow *self, Py_ssize_t at)
{
    PyObject *key = self->nodes[at].key;
    detach(self->nodes, at);
    self->nodes[at] = (Node){.next = self->first_free};
    self->first_free = at;
    bool failed = PyDict_DelItem(self->index, key);
    Py_DECREF(key);
    return !failed;
}

static void unhold(Shadow *self, Node *node)
{
    if (!node->held)
        return;
    node->held = false;
    self->held--;
    self->used -= node->size;
    self->held_price -= node->price;
    if (!node->resident)
        self->debt -= node->price;
}

static bool discard(Shadow *self, Py_ssize_t at)
{
    Node *node = self->nodes + at;
    if (node->held && node->resident)
        move_to_end(self->nodes, at, EXTRA);
    unhold(self, node);
    return node->resident || forget(self, at);
}

static bool shrink(Shadow *self)
{
    while (self->used > self->budget && self->held)
        if (!discard(self, self->nodes[HELD].next))
            return false;
    return true;
}

static void bank(Shadow *self, double change)
{
    double most = self->held_price * (BANKED_FILLS + BANKED_LOADS / Py_MAX(self->held, 1));
    if (change < 0 || self->balance <= most)
        self->balance += change;
}

static PyObject *Shadow_request(Shadow *self, PyObject *key)
{
    Py_ssize_t at = find(self, key);
    if (at == FAILED)
        return NULL;
    if (at != ABSENT && self->nodes[at].held) {
        move_to_end(self->nodes, at, HELD);
        Py_RETURN_TRUE;
    }
    self->misses++;
    Py_RETURN_FALSE;
}

static PyObject *Shadow_put(Shadow *self, PyObject *const *args, Py_ssize_t count)
{
    double size, price;
    int loaded;
    Py_ssize_t at;
    if (!takes(count, 4) || !read_double(args[1], &size) || !read_double(args[2], &price) ||
        (loaded = PyObject_IsTrue(args[3])) < 0 || (at = find_or_add(self, args[0])) == FAILED)
        return NULL;
    Node *node = self->nodes + at;
    bool was_held = node->held;
    double earned = was_held ? 0 : (1 + TOLERANCE) * price;
    bank(self, loaded ? earned - price : earned);
    if (size > self->budget)
        return discard(self, at) ? PyBool_FromLong(was_held) : NULL;
    unhold(self, node);
    move_to_end(self->nodes, at, HELD);
    node->held = true;
    self->held++;
    self->used += node->size = size;
    self->held_price += node->price = price;
    if (!node->resident)
        self->debt += price;
    return shrink(self) ? PyBool_FromLong(was_held) : NULL;
}

static PyObject *Shadow_discard(Shadow *self, PyObject *key)
{
    Py_ssize_t at = find(self, key);
    return none_if(at == ABSENT || (at != FAILED && discard(self, at)));
}

static PyObject *Shadow_resize(Shadow *self, PyObject *argument)
{
    double budget;
    if (!read_double(argument, &budget))
        return NULL;
    self->budget = budget;
    return none_if(shrink(self));
}

static PyObject *Shadow_note_arrival(Shadow *self, PyObject *key)
{
    Py_ssize_t at = find_or_add(self, key);
    if (at == FAILED)
        return NULL;
    self->nodes[at].resident = true;
    if (self->nodes[at].held)
        self->debt -= self->nodes[at].price;
    else
        move_to_end(self->nodes, at, EXTRA);
    Py_RETURN_NONE;
}

static PyObject *Shadow_note_departure(Shadow *self, PyObject *key)
{
    Py_ssize_t at = find(self, key);
    if (at < 0)
        return none_if(at == ABSENT);
    self->nodes[at].resident = false;
    if (!self->nodes[at].held)
        return none_if(forget(self, at));
    self->debt += self->nodes[at].price;
    Py_RETURN_NONE;
}

static PyObject *Shadow_extra_residents(Shadow *self, PyObject *argument)
{
    Py_ssize_t most;
    PyObject *keys = read_index(argument, PY_SSIZE_T_MAX, &most) ? PyList_New(0) : NULL;
    for (Py_ssize_t at = self->nodes[EXTRA].next; keys && most-- && at != EXTRA;
         at = self->nodes[at].next)
        if (PyList_Append(keys, self->nodes[at].key))
            Py_CLEAR(keys);
    return keys;
}

static Py_ssize_t Shadow_length(Shadow *self) { return self->held; }

static PyObject *Shadow_misses(Shadow *self, void *Py_UNUSED(closure))
{
    return PyLong_FromLongLong(self->misses);
}

static PyObject *Shadow_overdrawn(Shadow *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(self->balance < self->debt);
}

static PyObject *Shadow_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    double budget;
    if (!PyArg_ParseTuple(args, "d", &budget))
        return NULL;
    Shadow *self = (Shadow *)PyType_GenericAlloc(type, 0);
    if (!self || !(self->index = PyDict_New()) ||
        !(self->nodes = doubled(NULL, &self->capacity, sizeof(Node)))) {
        Py_XDECREF((PyObject *)self);
        return NULL;
    }
    for (Py_ssize_t head = 0; head < HEADS; head++)
        self->nodes[head] = (Node){.previous = head, .next = head};
    self->count = HEADS;
    self->budget = budget;
    return (PyObject *)self;
}

/* A memoized function's keys refer to it, and it to the cache. There is no tp_clear, as clearing
 * the cache's own attributes breaks every such cycle. */
static int Shadow_traverse(Shadow *self, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE((PyObject *)self));
    Py_VISIT(self->index);
    for (Py_ssize_t at = 0; at < self->count; at++)
        Py_VISIT(self->nodes[at].key);
    return 0;
}

static void Shadow_dealloc(Shadow *self)
{
    PyObject_GC_UnTrack(self);
    Py_XDECREF(self->index);
    for (Py_ssize_t at = 0; at < self->count; at++)
        Py_XDECREF(self->nodes[at].key);
    PyMem_Free(self->nodes);
    free_instance((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"request", (PyCFunction)Shadow_request, METH_O, NULL},
    {"put", FASTCALL(Shadow_put), NULL},
    {"discard", (PyCFunction)Shadow_discard, METH_O, NULL},
    {"resize", (PyCFunction)Shadow_resize, METH_O, NULL},
    {"note_arrival", (PyCFunction)Shadow_note_arrival, METH_O, NULL},
    {"note_departure", (PyCFunction)Shadow_note_departure, METH_O, NULL},
    {"extra_residents", (PyCFunction)Shadow_extra_residents, METH_O, NULL},
    {0},
};

static PyGetSetDef properties[] = {
    {.name = "misses", .get = (getter)Shadow_misses},
    {.name = "overdrawn", .get = (getter)Shadow_overdrawn},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, Shadow_new},  {Py_tp_dealloc, Shadow_dealloc}, {Py_tp_traverse, Shadow_traverse},
    {Py_tp_methods, methods}, {Py_tp_getset, properties},      {Py_sq_length, Shadow_length},
    {0},
};

PyType_Spec shadow_spec = {
    .name = "hotset_server.cache.native._native.ShadowLru",
    .basicsize = sizeof(Shadow),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_HAVE_GC,
    .slots = slots,
};
