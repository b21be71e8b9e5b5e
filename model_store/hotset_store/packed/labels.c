/* `Labels`: one model's labels as a Python type, which encodes values with them. */
#include "encode.h"

typedef struct {
    PyObject_VAR_HEAD
    LabelTable table;
    uint32_t arrays[];
} Labels;

/* What `SharedEncoder.plan` holds, and the function that encodes the unusual values. */
typedef struct {
    const Rule *rules;
    Py_ssize_t inputs;
    PyObject *names;
    const char *special;
    PyObject *encode;
} Plan;

/* Comparing each name sent with each input's beats Python's way only up to about this many. */
enum { FEW_NAMES = 64 };

/* In the order of the fields of `Warnings`. */
enum { IS_UNSEEN, IS_OUT_OF_RANGE, IS_MISSING, WARNING_KINDS };

static PyObject *labels_split(PyTypeObject *type, PyObject *header)
{
    char *text;
    Py_ssize_t size;
    LabelTable counts;
    if (PyBytes_AsStringAndSize(header, &text, &size) < 0)
        return NULL;
    if (size > INT32_MAX / 8 || !scan_header(text, (size_t)size, &counts, NULL))
        Py_RETURN_NONE;
    counts.buckets = 2 * counts.labels + 1;
    uint32_t words = counts.lists + 1 + counts.labels + 1 + counts.buckets + counts.bytes / 4 + 1;
    PyObject *rest = PyBytes_FromStringAndSize(NULL, size - counts.lifted);
    Labels *self = rest ? (Labels *)PyType_GenericAlloc(type, words) : NULL;
    if (self == NULL) {
        Py_XDECREF(rest);
        return NULL;
    }
    LabelTable *table = &self->table;
    *table = counts;
    table->firsts = self->arrays;
    table->starts = table->firsts + counts.lists + 1;
    table->index = table->starts + counts.labels + 1;
    table->text = (char *)(table->index + counts.buckets);
    scan_header(text, (size_t)size, table, PyBytes_AsString(rest));
    index_labels(table);
    return Py_BuildValue("NN", rest, self);
}

static bool has_list(const Labels *self, long list)
{
    if (list >= 0 && list < (long)self->table.lists)
        return true;
    PyErr_Format(PyExc_IndexError, "there is no list %ld of labels", list);
    return false;
}

static PyObject *labels_find(Labels *self, PyObject *args)
{
    long list;
    const char *label;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "ls#", &list, &label, &size) || !has_list(self, list))
        return NULL;
    return PyLong_FromSize_t(find_label(&self->table, (uint32_t)list, label, (size_t)size));
}

static PyObject *labels_label(Labels *self, PyObject *args)
{
    long list;
    unsigned long place;
    if (!PyArg_ParseTuple(args, "lk", &list, &place) || !has_list(self, list))
        return NULL;
    const LabelTable *table = &self->table;
    if (place >= table->firsts[list + 1] - table->firsts[list])
        Py_RETURN_NONE;
    const uint32_t *start = table->starts + table->firsts[list] + place;
    return PyUnicode_FromStringAndSize(table->text + start[0], start[1] - start[0] - 1);
}

static bool read_plan(const Labels *self, PyObject *tuple, Plan *plan)
{
    PyObject *rules = PyTuple_GetItem(tuple, 0), *special = PyTuple_GetItem(tuple, 2);
    if (special == NULL || !(plan->rules = (const Rule *)PyBytes_AsString(rules))
        || !(plan->special = PyBytes_AsString(special)))
        return false;
    plan->names = PyTuple_GetItem(tuple, 1);
    plan->inputs = PyBytes_Size(rules) / (Py_ssize_t)sizeof(Rule);
    for (const Rule *rule = plan->rules; rule < plan->rules + plan->inputs; rule++)
        if (rule->list >= 0 && !has_list(self, rule->list))
            return false;
    return true;
}

/* Sets `*x`, here or else by `encode(index, value)`. Returns false with an exception set. */
static bool encode_value(const Labels *self, const Plan *plan, Py_ssize_t index, PyObject *value,
                         double *x)
{
    if (encode_usual(&self->table, &plan->rules[index], plan->special, value, x))
        return true;
    PyObject *result = PyObject_CallFunction(plan->encode, "nO", index, value);
    *x = result ? PyFloat_AsDouble(result) : -1;
    Py_XDECREF(result);
    return !PyErr_Occurred();
}

/* Enplaces each distinct value once, remembering the first row that had it. */
static bool encode_cells(const Labels *self, const Plan *plan, Py_ssize_t index, PyObject *values,
                         const int32_t *places, double *line, size_t rows)
{
    size_t distinct = (size_t)PySequence_Size(values) + 1, buckets = 2;
    while (buckets < 2 * (distinct < rows ? distinct : rows))
        buckets *= 2;
    size_t *firsts = PyErr_Occurred() ? NULL : PyMem_Calloc(buckets, sizeof *firsts);
    if (firsts == NULL)
        return PyErr_Occurred() ? false : PyErr_NoMemory();
    size_t row = 0;
    for (size_t used = 0; row < rows; row++) {
        size_t at = (uint32_t)places[row] * 0x9e3779b1u & (buckets - 1);
        while (firsts[at] && places[firsts[at] - 1] != places[row])
            at = (at + 1) & (buckets - 1);
        if (firsts[at]) {
            line[row] = line[firsts[at] - 1];
            continue;
        }
        if (++used < buckets) /* Places below -1 could otherwise fill it. */
            firsts[at] = row + 1;
        PyObject *value
            = places[row] < 0 ? Py_NewRef(Py_None) : PySequence_GetItem(values, places[row]);
        bool encoded = value && encode_value(self, plan, index, value, &line[row]);
        Py_XDECREF(value);
        if (!encoded)
            break;
    }
    PyMem_Free(firsts);
    return row == rows;
}

static PyObject *labels_encode_cells(Labels *self, PyObject *args)
{
    Plan plan;
    Py_ssize_t index;
    PyObject *tuple, *values;
    Py_buffer places, line;
    if (!PyArg_ParseTuple(args, "OOnOy*w*", &tuple, &plan.encode, &index, &values, &places, &line))
        return NULL;
    size_t rows = (size_t)places.len / sizeof(int32_t);
    bool done = read_plan(self, tuple, &plan);
    if (done && (index < 0 || index >= plan.inputs || (size_t)line.len != rows * sizeof(double))) {
        PyErr_SetString(PyExc_ValueError, "expected an input, and a float64 for each int32 place");
        done = false;
    }
    done = done && encode_cells(self, &plan, index, values, places.buf, line.buf, rows);
    PyBuffer_Release(&places);
    PyBuffer_Release(&line);
    return done ? Py_NewRef(Py_None) : NULL;
}

/* That part of the key, or None. NULL, with no exception, if the key has escapes. */
static PyObject *key_part(PyObject *key, int32_t part)
{
    Py_ssize_t length = PyUnicode_GetLength(key), start = 0, end = -1;
    if (length < 0 || PyUnicode_FindChar(key, '%', 0, length, 1) != -1)
        return NULL;
    if (PyUnicode_CompareWithASCIIString(key, "*") == 0)
        Py_RETURN_NONE;
    for (; part >= 0; part--) {
        if (end == length)
            Py_RETURN_NONE;
        start = end + 1;
        end = PyUnicode_FindChar(key, '/', start, length, 1);
        end = end < 0 ? length : end;
    }
    return start < end ? PyUnicode_Substring(key, start, end) : Py_NewRef(Py_None);
}

/* Whether each name sent is an input's, so that none can be another spelling of an absent one. */
static bool has_no_spare_name(const Plan *plan, PyObject *features)
{
    PyObject *name;
    for (Py_ssize_t at = 0; PyDict_Next(features, &at, &name, NULL);)
        if (PySequence_Contains(plan->names, name) != 1)
            return false;
    return true;
}

/* What was sent for an input. NULL, perhaps with no exception, if Python must look for it. */
static PyObject *sent_value(const Plan *plan, Py_ssize_t index, PyObject *key, PyObject *features)
{
    const Rule *rule = &plan->rules[index];
    if (rule->key_part >= 0)
        return key_part(key, rule->key_part);
    PyObject *name = PyTuple_GetItem(plan->names, index);
    PyObject *value = name ? PyDict_GetItemWithError(features, name) : NULL;
    if (value == NULL && rule->flags & MAY_BE_ABSENT && plan->inputs <= FEW_NAMES
        && !PyErr_Occurred() && has_no_spare_name(plan, features))
        value = Py_None;
    return Py_XNewRef(value);
}

/* Adds the input's name to the dict for its kind of warning, if it has one. */
static bool note_warning(const Plan *plan, Py_ssize_t index, double x, const Bounds *bounds,
                         PyObject **warned)
{
    const Rule *rule = &plan->rules[index];
    int kind = WARNING_KINDS;
    if (rule->list >= 0 ? x == NULL_CODE : isnan(x))
        kind = IS_MISSING;
    else if (rule->list >= 0 && x == UNSEEN)
        kind = IS_UNSEEN;
    else if (bounds && (x < bounds[index].low || x > bounds[index].high))
        kind = IS_OUT_OF_RANGE;
    if (kind == WARNING_KINDS || !(rule->flags & WARNS << kind))
        return true;
    PyObject *name = PyTuple_GetItem(plan->names, index);
    return name && (warned[kind] || (warned[kind] = PyDict_New()))
        && PyDict_SetItem(warned[kind], name, Py_None) == 0;
}

/* None, or a tuple of names for each kind. */
static PyObject *warnings_from(PyObject **warned)
{
    if (!warned[IS_UNSEEN] && !warned[IS_OUT_OF_RANGE] && !warned[IS_MISSING])
        Py_RETURN_NONE;
    PyObject *kinds = PyTuple_New(WARNING_KINDS);
    for (int kind = 0; kinds && kind < WARNING_KINDS; kind++) {
        PyObject *names = warned[kind] ? PySequence_Tuple(warned[kind]) : PyTuple_New(0);
        if (names == NULL || PyTuple_SetItem(kinds, kind, names) < 0)
            Py_CLEAR(kinds);
    }
    return kinds;
}

static PyObject *labels_encode_row(Labels *self, PyObject *const *args, Py_ssize_t count)
{
    Plan plan;
    char *bytes;
    Py_ssize_t size;
    if (count != 5)
        return PyErr_Format(PyExc_TypeError, "expected plan, encode, bounds, key and features");
    PyObject *key = args[3], *features = args[4];
    plan.encode = args[1];
    if (!read_plan(self, args[0], &plan) || PyBytes_AsStringAndSize(args[2], &bytes, &size) < 0)
        return NULL;
    if (size && size != plan.inputs * (Py_ssize_t)sizeof(Bounds))
        return PyErr_Format(PyExc_ValueError, "expected bounds for %zd inputs", plan.inputs);
    const Bounds *bounds = size ? (const Bounds *)bytes : NULL;

    PyObject *warned[WARNING_KINDS] = {0};
    PyObject *row = PyDict_Check(features) ? PyList_New(plan.inputs) : NULL;
    for (Py_ssize_t index = 0; row && index < plan.inputs; index++) {
        double x;
        PyObject *value = sent_value(&plan, index, key, features);
        bool encoded = value && encode_value(self, &plan, index, value, &x);
        PyObject *item = encoded ? PyFloat_FromDouble(x) : NULL;
        Py_XDECREF(value);
        if (item == NULL || PyList_SetItem(row, index, item) < 0 || isinf(x)
            || !note_warning(&plan, index, x, bounds, warned))
            Py_CLEAR(row);
    }
    PyObject *warnings = row ? warnings_from(warned) : NULL;
    PyObject *result = warnings ? PyTuple_Pack(2, row, warnings) : NULL;
    for (int kind = 0; kind < WARNING_KINDS; kind++)
        Py_XDECREF(warned[kind]);
    Py_XDECREF(row);
    Py_XDECREF(warnings);
    return result || PyErr_Occurred() ? result : Py_NewRef(Py_None);
}

static PyObject *labels_sizes(Labels *self, void *Py_UNUSED(closure))
{
    size_t memory = sizeof(Labels) + sizeof(uint32_t) * (size_t)Py_SIZE((PyObject *)self);
    return Py_BuildValue("In", self->table.lists, (Py_ssize_t)memory);
}

static PyMethodDef METHODS[] = {
    {"split", (PyCFunction)labels_split, METH_O | METH_CLASS, NULL},
    {"find", (PyCFunction)labels_find, METH_VARARGS, NULL},
    {"label", (PyCFunction)labels_label, METH_VARARGS, NULL},
    {"encode_cells", (PyCFunction)labels_encode_cells, METH_VARARGS, NULL},
    {"encode_row", (PyCFunction)(void (*)(void))labels_encode_row, METH_FASTCALL, NULL},
    {0},
};

static PyGetSetDef PROPERTIES[] = {{.name = "sizes", .get = (getter)labels_sizes}, {0}};

static PyType_Slot SLOTS[] = {
    {Py_tp_dealloc, free_object},
    {Py_tp_methods, METHODS},
    {Py_tp_getset, PROPERTIES},
    {0},
};

PyType_Spec LABELS = {
    .name = "hotset_store.packed._kernel.Labels",
    .basicsize = sizeof(Labels),
    .itemsize = sizeof(uint32_t),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .slots = SLOTS,
};
