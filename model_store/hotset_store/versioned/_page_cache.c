/* Reads from the page cache alone. page_cache.py gives the interface.
 *
 * It keeps the GIL throughout: nothing here waits, and getting the GIL back could take far longer.
 */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#if defined(__linux__) && (defined(__x86_64__) || defined(__aarch64__))

#include <fcntl.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* Spelled out, since the headers here may be older than the kernel that runs this. */
enum { OPENAT2 = 437, ONLY_CACHED_NAMES = 0x20, ONLY_CACHED_PAGES = 0x8 };

static PyObject *read_part(const char *path, long long start, long long end)
{
    const uint64_t how[3] = {O_RDONLY | O_CLOEXEC | O_NONBLOCK, 0, ONLY_CACHED_NAMES};
    int file = (int)syscall(OPENAT2, AT_FDCWD, path, how, sizeof how);
    if (file < 0)
        return NULL;
    long long file_size = lseek(file, 0, SEEK_END);
    long long size = (end < file_size ? end : file_size) - start;
    PyObject *part = size < 0 ? NULL : PyBytes_FromStringAndSize(NULL, size);
    if (part) {
        struct iovec into = {PyBytes_AsString(part), (size_t)size};
        if (syscall(SYS_preadv2, file, &into, 1L, start, 0L, ONLY_CACHED_PAGES) != size)
            Py_CLEAR(part);
    }
    close(file);
    return part ? Py_BuildValue("NL", part, file_size) : NULL;
}

#else

static PyObject *read_part(const char *path, long long start, long long end)
{
    return NULL;
}

#endif

static PyObject *read_if_cached(PyObject *module, PyObject *args)
{
    PyObject *path, *part = NULL;
    long long start, end;
    if (!PyArg_ParseTuple(args, "O&LL", PyUnicode_FSConverter, &path, &start, &end))
        return NULL;
    if (0 <= start && start <= end)
        part = read_part(PyBytes_AsString(path), start, end);
    Py_DECREF(path);
    return part || PyErr_Occurred() ? part : Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {{"read_if_cached", read_if_cached, METH_VARARGS, NULL}, {0}};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_page_cache", .m_methods = functions};

PyMODINIT_FUNC PyInit__page_cache(void) { return PyModuleDef_Init(&definition); }
