/* The cache's hot path as a Python module. Each file names its twin, which gives the interface. */
#include "native.h"

static int add_types(PyObject *module)
{
    PyType_Spec *specs[] = {&counter_spec, &sampler_spec, &shadow_spec};
    for (size_t i = 0; i < sizeof specs / sizeof *specs; i++) {
        PyObject *type = PyType_FromSpec(specs[i]);
        int failed = !type || PyModule_AddType(module, (PyTypeObject *)type);
        Py_XDECREF(type);
        if (failed)
            return -1;
    }
    return 0;
}

static PyMethodDef functions[] = {{"train", train, METH_VARARGS, NULL}, {0}};

static PyModuleDef_Slot slots[] = {{Py_mod_exec, add_types}, {0}};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = functions, .m_slots = slots};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
