/* The rate model's network. The twin is rates.py, which explains the shapes and the constants. */
#ifndef HOTSET_NETWORK_H
#define HOTSET_NETWORK_H

#include "native.h"

enum { COUNTS = 9, INPUTS = COUNTS + 2, HIDDEN = 32, CURVES = 19, LAST = INPUTS - 1 };

/* A row of the history: the counts, the latest gap, and the time of the latest request. */
typedef double Row[INPUTS];

typedef struct {
    float first[INPUTS][HIDDEN], first_bias[HIDDEN];
    float second[HIDDEN][CURVES], second_bias[CURVES];
} Network;

typedef struct {
    float inputs[INPUTS], hidden[HIDDEN], weights[CURVES];
} Activations;

Py_LOCAL_SYMBOL void forward(const Network *network, const double *row, Activations *out);

#endif
