/* Runs and trains the rate model's network. The twins are `_forward` and `train` in rates.py. */
#include "network.h"

enum { BATCH = 128, PARAMETERS = sizeof(Network) / sizeof(float) };

static const double LONGEST_GAP = 16777216, LATEST_TIME = 4 * 1048576;
static const float STEP = 0.01f, LARGEST_LOG = 20, LARGEST_ERROR = 5;

typedef float Curves[CURVES];

typedef union {
    Network layers;
    float flat[PARAMETERS];
} Parameters;

typedef struct {
    Parameters parameters, mean, square;
} State;

/* Sums over one batch. */
typedef struct {
    Parameters gradient;
    Curves predicted, credited;
} Totals;

void forward(const Network *network, const double *row, Activations *out)
{
    float logs[COUNTS], hidden[HIDDEN], outputs[CURVES];
    for (int i = 0; i < COUNTS; i++) {
        logs[i] = logf((float)row[i]);
        out->inputs[i] = logs[i] / 2;
    }
    out->inputs[COUNTS] = logf((float)fmin(row[COUNTS], LONGEST_GAP)) / 4 - 1.5f;
    out->inputs[LAST] = logf((float)fmin(row[LAST], LATEST_TIME)) / 4 - 2;

    memcpy(hidden, network->first_bias, sizeof hidden);
    for (int i = 0; i < INPUTS; i++)
        for (int h = 0; h < HIDDEN; h++)
            hidden[h] += out->inputs[i] * network->first[i][h];
    for (int h = 0; h < HIDDEN; h++)
        out->hidden[h] = hidden[h] = hidden[h] > 0 ? hidden[h] : 0;

    memcpy(outputs, network->second_bias, sizeof outputs);
    for (int h = 0; h < HIDDEN; h++)
        if (hidden[h] > 0)
            for (int c = 0; c < CURVES; c++)
                outputs[c] += hidden[h] * network->second[h][c];
    for (int i = 0; i < COUNTS; i++)
        outputs[i] += logs[i];
    for (int c = 0; c < CURVES; c++)
        out->weights[c] = expf(outputs[c] > LARGEST_LOG ? LARGEST_LOG : outputs[c]);
}

/* Adds one example to the totals. `transposed` is the second layer, by curve. */
static void backward(const Network *network, float (*transposed)[HIDDEN], const double *row,
                     bool returned, const float *heights, const float *areas,
                     Totals *restrict totals)
{
    Activations seen;
    forward(network, row, &seen);

    Curves credited, error;
    float rate = 0;
    for (int c = 0; c < CURVES; c++)
        rate += credited[c] = seen.weights[c] * heights[c] + 1e-30f;
    for (int c = 0; c < CURVES; c++) {
        float predicted = seen.weights[c] * areas[c], share = credited[c] * (returned / rate);
        error[c] = predicted - share > LARGEST_ERROR ? LARGEST_ERROR : predicted - share;
        totals->predicted[c] += predicted;
        totals->credited[c] += share;
    }

    Network *gradient = &totals->gradient.layers;
    float hidden_error[HIDDEN] = {0};
    for (int c = 0; c < CURVES; c++) {
        gradient->second_bias[c] += error[c];
        for (int h = 0; h < HIDDEN; h++)
            hidden_error[h] += error[c] * transposed[c][h];
    }
    for (int h = 0; h < HIDDEN; h++) {
        for (int c = 0; c < CURVES; c++)
            gradient->second[h][c] += seen.hidden[h] * error[c];
        hidden_error[h] = seen.hidden[h] > 0 ? hidden_error[h] : 0;
        gradient->first_bias[h] += hidden_error[h];
    }
    for (int i = 0; i < INPUTS; i++)
        for (int h = 0; h < HIDDEN; h++)
            gradient->first[i][h] += seen.inputs[i] * hidden_error[h];
}

static void step(State *state, double number, Py_ssize_t count, Row *rows, const char *returned,
                 Curves *heights, Curves *areas)
{
    Network *network = &state->parameters.layers;
    float transposed[CURVES][HIDDEN];
    for (int c = 0; c < CURVES; c++)
        for (int h = 0; h < HIDDEN; h++)
            transposed[c][h] = network->second[h][c];
    Totals totals = {0};
    for (Py_ssize_t k = 0; k < count; k++)
        backward(network, transposed, rows[k], returned[k], heights[k], areas[k], &totals);

    float size = (float)(STEP / (1 - pow(0.9, number))), warmed = (float)(1 - pow(0.99, number));
    for (int p = 0; p < PARAMETERS; p++) {
        float gradient = totals.gradient.flat[p] / count;
        float *mean = state->mean.flat + p, *square = state->square.flat + p;
        *mean += 0.1f * (gradient - *mean);
        *square += 0.01f * (gradient * gradient - *square);
        state->parameters.flat[p] -= size * *mean / (sqrtf(*square / warmed) + 1e-4f);
    }
    for (int c = 0; c < CURVES; c++)
        network->second_bias[c] +=
            0.25f * logf((totals.credited[c] + 0.1f) / (totals.predicted[c] + 0.1f));
}

PyObject *train(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer state, rows, returned, heights, areas;
    long long steps;
    if (!PyArg_ParseTuple(args, "w*Ly*y*y*y*", &state, &steps, &rows, &returned, &heights, &areas))
        return NULL;
    Py_ssize_t count = returned.len;
    bool agree = state.len == sizeof(State) && length_of(&rows, sizeof(Row)) == count &&
                 length_of(&heights, sizeof(Curves)) == count && areas.len == heights.len;
    if (agree) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t at = 0; at < count; at += BATCH)
            step(state.buf, (double)++steps, Py_MIN(count - at, BATCH), (Row *)rows.buf + at,
                 (char *)returned.buf + at, (Curves *)heights.buf + at, (Curves *)areas.buf + at);
        Py_END_ALLOW_THREADS
    } else {
        PyErr_SetString(PyExc_ValueError, "the examples or the network have the wrong shape");
    }
    PyBuffer_Release(&state);
    PyBuffer_Release(&rows);
    PyBuffer_Release(&returned);
    PyBuffer_Release(&heights);
    PyBuffer_Release(&areas);
    return agree ? PyLong_FromLongLong(steps) : NULL;
}
