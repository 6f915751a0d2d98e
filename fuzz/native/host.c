#include "host.h"

#include <uv.h>

enum { MAX_FUNCTIONS = 128 };

struct napi_env__ {
  struct {
    const char *name;
    napi_callback callback;
    void *data;
  } functions[MAX_FUNCTIONS];
  int count;
  void *core, *hook_data;
  napi_finalize finalize;
  void (*hook)(void *);
  Value result;
  bool has_thrown;
};

struct napi_callback_info__ {
  Value *args;
  void *data;
};

// poll.c is left out: it needs libuv, and reads nothing but the kernel's events.
const Export POLL_EXPORTS[] = {{0}};
unsigned int uv_version(void) { return UV_VERSION_HEX; }

napi_value napi_register_module_v1(napi_env env, napi_value exports);

napi_env open_host(void) {
  napi_env env = calloc(1, sizeof *env);
  CHECK(env && napi_register_module_v1(env, &env->result));
  return env;
}

void close_host(napi_env env) {
  if (env->hook) env->hook(env->hook_data);
  env->finalize(env, env->core, NULL);
  free(env);
}

Core *core_of(napi_env env) { return env->core; }

int32_t invoke(napi_env env, const char *name, Value args[6]) {
  int at = 0;
  while (at < env->count && strcmp(env->functions[at].name, name) != 0) at++;
  CHECK(at < env->count);
  env->has_thrown = false;
  napi_value result = env->functions[at].callback(env, &(struct napi_callback_info__){args, env->functions[at].data});
  return env->has_thrown ? THROWN : result ? result->number : 0;
}

napi_status napi_create_function(napi_env env, const char *name, size_t length, napi_callback callback, void *data, napi_value *out) {
  CHECK(env->count < MAX_FUNCTIONS);
  env->functions[env->count].name = name;
  env->functions[env->count].callback = callback;
  env->functions[env->count++].data = data;
  return *out = NULL, napi_ok;
}

napi_status napi_get_cb_info(napi_env env, napi_callback_info info, size_t *count, napi_value *args, napi_value *self, void **data) {
  for (size_t i = 0; i < *count; i++) args[i] = &info->args[i];
  return *data = info->data, napi_ok;
}

napi_status napi_get_buffer_info(napi_env env, napi_value value, void **data, size_t *length) {
  if (value->kind != BUFFER) return napi_invalid_arg;
  return *data = value->length ? value->data : NULL, *length = value->length, napi_ok;
}

napi_status napi_get_value_int32(napi_env env, napi_value value, int32_t *out) {
  return value->kind == NUMBER ? *out = value->number, napi_ok : napi_number_expected;
}

napi_status napi_get_value_string_latin1(napi_env env, napi_value value, char *out, size_t size, size_t *length) {
  if (value->kind != TEXT) return napi_string_expected;
  *length = value->length < size ? value->length : size - 1;
  memcpy(out, value->data, *length);
  return out[*length] = 0, napi_ok;
}

napi_status napi_create_int32(napi_env env, int32_t number, napi_value *out) {
  return env->result = NUM(number), *out = &env->result, napi_ok;
}

napi_status napi_set_instance_data(napi_env env, void *data, napi_finalize finalize, void *hint) {
  return env->core = data, env->finalize = finalize, napi_ok;
}

napi_status napi_add_env_cleanup_hook(napi_env env, void (*hook)(void *), void *data) {
  return env->hook = hook, env->hook_data = data, napi_ok;
}

napi_status napi_get_instance_data(napi_env env, void **data) { return *data = env->core, napi_ok; }
napi_status napi_throw_error(napi_env env, const char *code, const char *message) { return env->has_thrown = true, napi_ok; }
napi_status napi_set_named_property(napi_env env, napi_value object, const char *name, napi_value value) { return napi_ok; }
napi_status napi_create_reference(napi_env env, napi_value value, uint32_t count, napi_ref *out) { return *out = NULL, napi_ok; }
napi_status napi_delete_reference(napi_env env, napi_ref reference) { return napi_ok; }
