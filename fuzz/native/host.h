// A stand-in for Node.js: as much of Node-API as the core needs to register its functions and to be called.
#pragma once
#include "core.h"

#include <stdio.h>
#include <stdlib.h>

struct napi_value__ {
  enum { UNDEFINED, BUFFER, NUMBER, TEXT } kind;
  uint8_t *data;
  size_t length;
  int32_t number;
};
typedef struct napi_value__ Value;

#define NUM(value) ((Value){.kind = NUMBER, .number = (value)})
#define BUF(pointer, size) ((Value){BUFFER, (uint8_t *)(pointer), (size), 0})
#define STR(text) ((Value){TEXT, (uint8_t *)(text), strlen(text), 0})
#define CALL(env, name, ...) invoke(env, name, (Value[6]){__VA_ARGS__})
#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: not so: %s\n", __FILE__, __LINE__, #condition), abort()))

enum { THROWN = INT32_MIN };

// One for each thread, as in Node.js.
napi_env open_host(void);
void close_host(napi_env env);
Core *core_of(napi_env env);
// What the function returns, 0 for nothing, or THROWN.
int32_t invoke(napi_env env, const char *name, Value args[6]);
