/* The Python module. It checks each call against the kernel's signature, so that no kernel has to.

A signature lists the inputs, then "->" and the results. Each is a type, a colon, and a letter for each axis: f is
float64, i is int64 and b is bool. An input is converted if it must be, unless its type is a capital: that one is
changed in place. An input without axes is a number, which the kernel reads as a double. */
#include <Python.h>

#include "kernel.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#define KERNELS(X) \
    X(median, "f:mn -> f:m") \
    X(mscale, "f:mn f:c -> f:m") \
    X(nth_gap, "f:mn f: -> f:m") \
    X(eigh, "f:mdd -> f:md f:mdd") \
    X(inverse, "f:mdd -> f:mdd") \
    X(weighted_grams, "f:nd f:mn -> f:mdd") \
    X(run_sums, "f:nd i:m -> f:md") \
    X(search, "f:nd b:nd f:mdd i:n f: f: f:d f:rd b:d -> b:nd f:nd f:nd f:n") \
    X(hidden_scatter, "b:nd f:mdd i:n -> f:mdd f:n") \
    X(correlate_hidden, "b:nd f:dd f:fk -> f:fk") \
    X(outlier_odds, "f:nd f:nd b:n f:w f:c -> f:nd") \
    X(rho_and_weight, "f:n f:c -> f:n f:n") \
    X(improve_subspace, "F:bnd F:bnd F:bnk F:bdk f:bn f:bd b:mnd f: f:c -> f:bn") \
    X(solve_readings, "f:qq f:rq b:rq f:fq i:f f:rq -> f:rq f:r") \
    X(reading_precisions, "f:qq f:rq b:rq f:fq i:f -> f:rqq") \
    X(reading_shares, "f:qq f:rq b:rq f:fq i:f f:r -> f:rq f:fq f:qq")

typedef struct {
    PyMethodDef method;
    int (*run)(const Call *);
} Kernel;

static PyObject *numpy;

static const char *dtype(char type) { return type == 'f' ? "float64" : type == 'i' ? "int64" : "bool"; }

static int view_of(PyObject *array, char type, int writable, Py_buffer *view) {
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0))) return 0;
    const char *formats = type == 'f' ? "d" : type == 'i' ? "lq" : "?";
    if (strchr(formats, view->format[0]) && view->itemsize == (type == 'b' ? 1 : 8)) return 1;
    PyBuffer_Release(view);
    PyErr_Format(PyExc_TypeError, "a kernel needs an array of %s", dtype(type));
    return 0;
}

static int view_of_input(PyObject *given, char type, Py_buffer *view) {
    if (type < 'a') return view_of(given, type - 'A' + 'a', 1, view);
    if (view_of(given, type, 0, view)) return 1;
    PyErr_Clear();
    PyObject *copy = PyObject_CallMethod(numpy, "require", "Oss", given, dtype(type), "CA");
    int viewed = copy && view_of(copy, type, 0, view);
    Py_XDECREF(copy);
    return viewed;
}

static int bind_axes(Call *call, const char *axes, int count, const Py_buffer *view) {
    int agree = view->ndim == count;
    for (int i = 0; agree && i < count; i++) {
        whole *size = &call->size[(int)axes[i]];
        agree = *size < 0 || *size == view->shape[i];
        *size = view->shape[i];
    }
    if (!agree) PyErr_SetString(PyExc_ValueError, "the shapes of a kernel's arguments do not agree");
    return agree;
}

static int add_result(PyObject *results, const Call *call, char type, const char *axes, int count, Py_buffer *view) {
    const char *formats[] = {"()", "(L)", "(LL)", "(LLL)"};
    long long sizes[3] = {0};
    FOR(i, count) sizes[i] = call->size[(int)axes[i]];
    PyObject *shape = Py_BuildValue(formats[count], sizes[0], sizes[1], sizes[2]);
    PyObject *array = shape ? PyObject_CallMethod(numpy, "zeros", "Ns", shape, dtype(type)) : NULL;
    int added = array && !PyList_Append(results, array) && view_of(array, type, 1, view);
    Py_XDECREF(array);
    return added;
}

void look_for_signals(Watch *watch) {
    PyEval_RestoreThread(watch->thread);
    watch->stopped = PyErr_CheckSignals() != 0;
    watch->thread = PyEval_SaveThread();
    watch->work = 0;
}

static PyObject *run(PyObject *self, PyObject *arguments) {
    const Kernel *kernel = PyCapsule_GetPointer(self, NULL);
    Py_buffer views[MOST_ARGUMENTS] = {0};
    double numbers[MOST_ARGUMENTS];
    Call call;
    memset(call.size, -1, sizeof call.size);
    PyObject *results = PyList_New(0), *out = NULL;
    int place = 0, inputs = 1, good = results != NULL;
    for (const char *word = kernel->method.ml_doc; good && *word; word += strcspn(word, " "), word += *word == ' ') {
        int count = (int)strcspn(word, " ") - 2;
        if (*word == '-') {
            inputs = 0;
            continue;
        }
        PyObject *given = inputs ? PyTuple_GetItem(arguments, place) : NULL;
        if (!inputs) {
            good = add_result(results, &call, *word, word + 2, count, &views[place]);
        } else if (count) {
            good =
                given && view_of_input(given, *word, &views[place]) && bind_axes(&call, word + 2, count, &views[place]);
        } else {
            numbers[place] = given ? PyFloat_AsDouble(given) : 0;
            good = !PyErr_Occurred();
        }
        call.argument[place] = count ? views[place].buf : &numbers[place];
        place++;
    }
    if (good) {
        Watch watch = {.thread = PyEval_SaveThread()};
        call.watch = &watch;
        int status = kernel->run(&call);
        PyEval_RestoreThread(watch.thread);
        if (status == NO_MEMORY) PyErr_NoMemory();
        if (status == BAD_INDEX) PyErr_SetString(PyExc_IndexError, "a kernel's index or size is out of range");
        if (status == DONE && !watch.stopped)
            out = PyList_Size(results) == 1 ? Py_NewRef(PyList_GetItem(results, 0)) : PyList_AsTuple(results);
    }
    FOR(i, place) PyBuffer_Release(&views[i]);
    Py_XDECREF(results);
    return out;
}

#define DECLARE(name, signature) int name(const Call *);
#define ENTRY(name, signature) {{#name, run, METH_VARARGS, signature}, name},
KERNELS(DECLARE)
static Kernel kernels[] = {KERNELS(ENTRY)};

static inline int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/* It asks the processor itself, since __builtin_cpu_supports needs a library that MSVC's linker is not given. */
static const char *widest_build(void) {
#if defined(__x86_64__)
    enum { YMM_STATE = 0x06, ZMM_STATE = 0xe0 };
    unsigned a, b, c, d, saved; /* the registers that the operating system saves */
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return "baseline";
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has_all(saved, YMM_STATE) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return "baseline";
    int wide = has_all(saved, ZMM_STATE) && has_all(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW);
    return wide ? "avx512" : "avx2";
#else
    return "baseline";
#endif
}

/* The widest build that this processor can run. Only the baseline module may be asked. */
static PyObject *widest(PyObject *self, PyObject *unused) { return PyUnicode_FromString(widest_build()); }

static PyMethodDef functions[] = {{"widest", widest, METH_NOARGS}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "kernels", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC MODULE_INIT(void) {
    PyObject *module = (numpy = PyImport_ImportModule("numpy")) ? PyModule_Create(&definition) : NULL;
    for (size_t i = 0; module && i < sizeof kernels / sizeof *kernels; i++) {
        PyObject *capsule = PyCapsule_New(&kernels[i], NULL, NULL);
        PyObject *function = capsule ? PyCFunction_New(&kernels[i].method, capsule) : NULL;
        if (!function || PyModule_AddObjectRef(module, kernels[i].method.ml_name, function)) Py_CLEAR(module);
        Py_XDECREF(capsule);
        Py_XDECREF(function);
    }
    return module;
}
