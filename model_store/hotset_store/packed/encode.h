/* `Input.encode` for the usual values: numbers, nulls and ASCII labels. It leaves the rest to
 * Python, so it never has to refuse one, and must agree with inputs.py only where it answers. */
#ifndef HOTSET_ENCODE_H
#define HOTSET_ENCODE_H

#include "module.h"

#include <math.h>
#include <stdio.h>

#include "labels.h"

/* encoder.py declares the same record and flags. */
typedef struct {
    double largest;
    int32_t list;     /* Of its labels, or -1 for a number. */
    int32_t key_part; /* Or -1. */
    uint64_t flags;
} Rule;

enum {
    WARNS = 1, /* This and the next two bits: which kinds of warning it gives. */
    READ_AS_SENT = 8,
    FOLDED = 16,
    TAKES_NULL = 32,
    TAKES_UNSEEN = 64,
    MAY_BE_ABSENT = 128,
};

enum { MAX_TEXT = 200 };

/* Short ASCII text that needs no escapes, between quotes. */
typedef struct {
    size_t size;
    char bytes[MAX_TEXT + 3];
} Quoted;

static bool quote_text(PyObject *text, Quoted *quoted)
{
    /* Asking for UTF-8 instead would leave a copy in every string that is not ASCII. */
    Py_UCS4 characters[MAX_TEXT];
    Py_ssize_t length = PyUnicode_GetLength(text);
    if (length > MAX_TEXT || PyUnicode_AsUCS4(text, characters, MAX_TEXT, 0) == NULL)
        return false;
    bool literal = true;
    for (Py_ssize_t at = 0; at < length; at++) {
        literal &= is_literal(characters[at]);
        quoted->bytes[at + 1] = (char)characters[at];
    }
    quoted->bytes[0] = quoted->bytes[length + 1] = '"';
    quoted->size = (size_t)length + 2;
    return literal;
}

static bool quote_number(double number, Quoted *quoted)
{
    if (!(fabs(number) < 1e15) || number != floor(number))
        return false;
    quoted->size = (size_t)snprintf(quoted->bytes, MAX_TEXT, "\"%lld\"", (long long)number);
    return true;
}

/* Lower case and single spaces, which is all that `fold_category` does to ASCII words. */
static void fold_quoted(Quoted *quoted)
{
    char *bytes = quoted->bytes, *end = bytes + 1;
    for (const char *at = bytes + 1; at < bytes + quoted->size - 1; at++)
        if (*at != ' ' || (end > bytes + 1 && end[-1] != ' '))
            *end++ = *at >= 'A' && *at <= 'Z' ? *at - 'A' + 'a' : *at;
    end -= end[-1] == ' ';
    memcpy(end, "\"", 2);
    quoted->size = (size_t)(end + 1 - bytes);
}

static bool may_be_decimal(const Quoted *folded)
{
    return strspn(folded->bytes, "\"0123456789+-.,e") == folded->size
        && strpbrk(folded->bytes, ".,");
}

/* `special` lists the words that may stand for null or for another label, as the labels' JSON. */
static bool encode_label(const LabelTable *table, const Rule *rule, const char *special,
                         Quoted *quoted, double *x)
{
    uint32_t list = (uint32_t)rule->list;
    if ((*x = find_label(table, list, quoted->bytes, quoted->size)))
        return true;
    if (!(rule->flags & FOLDED))
        return false;
    fold_quoted(quoted);
    if (may_be_decimal(quoted))
        return false;
    if ((*x = find_label(table, list, quoted->bytes, quoted->size)))
        return true;
    *x = UNSEEN;
    return rule->flags & TAKES_UNSEEN && !strstr(special, quoted->bytes);
}

/* Returns whether it has set `*x`. It never sets an exception. */
static bool encode_usual(const LabelTable *table, const Rule *rule, const char *special,
                         PyObject *value, double *x)
{
    Quoted quoted;
    bool is_category = rule->list >= 0, as_sent = rule->flags & READ_AS_SENT;
    if (PyUnicode_CheckExact(value))
        return is_category && as_sent && quote_text(value, &quoted)
            && encode_label(table, rule, special, &quoted, x);

    double number = NAN;
    int overflow;
    if (PyFloat_CheckExact(value))
        number = PyFloat_AsDouble(value);
    else if (PyLong_CheckExact(value) || PyBool_Check(value)) {
        number = (double)PyLong_AsLongLongAndOverflow(value, &overflow);
        if (overflow)
            return false;
    } else if (value != Py_None)
        return false;

    if (isnan(number)) {
        *x = is_category ? NULL_CODE : NAN;
        return rule->flags & TAKES_NULL;
    }
    if (is_category)
        return as_sent && quote_number(number, &quoted)
            && encode_label(table, rule, special, &quoted, x);
    *x = number;
    return as_sent && fabs(number) <= rule->largest;
}

#endif
