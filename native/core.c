// Registers the functions, and reads their arguments.
#include "core.h"

#include <openssl/crypto.h>
#include <stdlib.h>
#include <uv.h>

Bytes arg_bytes(Call *call, int index) {
  Bytes bytes = {0};
  if (napi_get_buffer_info(call->env, call->args[index], (void **)&bytes.data, &bytes.length) != napi_ok) {
    call->bad = true;
  }
  // An empty buffer may have no address, which OpenSSL would read as a different request.
  if (bytes.length == 0) bytes.data = (uint8_t *)call;
  return bytes;
}

int32_t arg_int(Call *call, int index) {
  int32_t value = 0;
  if (napi_get_value_int32(call->env, call->args[index], &value) != napi_ok) call->bad = true;
  return value;
}

size_t arg_text(Call *call, int index, char *out, size_t size) {
  size_t length = 0;
  // A string that fills `out` may have been cut.
  if (napi_get_value_string_latin1(call->env, call->args[index], out, size, &length) != napi_ok || length + 1 >= size) {
    call->bad = true;
    length = 0;
  }
  out[length] = 0;
  return length;
}

napi_value return_int(Call *call, int32_t value) {
  napi_value result = NULL;
  napi_create_int32(call->env, value, &result);
  return result;
}

napi_value throw_error(Call *call, const char *message) {
  napi_throw_error(call->env, NULL, message);
  return NULL;
}

static napi_value dispatch(napi_env env, napi_callback_info info) {
  Call call = {.env = env};
  size_t count = sizeof call.args / sizeof *call.args;
  void *entry;
  if (napi_get_cb_info(env, info, &count, call.args, NULL, &entry) != napi_ok) return NULL;
  if (napi_get_instance_data(env, (void **)&call.core) != napi_ok) return NULL;
  return ((const Export *)entry)->function(&call);
}

static void free_core(napi_env env, void *data, void *hint) {
  (void)env, (void)hint;
  Core *core = data;
  // After the cleanup hooks, so the pacing thread no longer writes to any of them.
  let_all_go(core);
  for (int i = 0; i < CIPHER_COUNT; i++) EVP_CIPHER_CTX_free(core->aead[i]);
  for (int i = 0; i < 4; i++) EVP_CIPHER_CTX_free(core->ecb[i].context);
  if (core->gcm) CRYPTO_gcm128_release(core->gcm);
  free(core);
}

#ifdef __GLIBC__
__attribute__((weak)) const char *gnu_get_libc_version(void);
#endif

// A prebuilt core meets other libraries than it was compiled against. The dynamic linker refuses a missing function, but
// not one whose structures differ, and musl loads what was linked against glibc.
static const char *mismatch(void) {
#ifdef __GLIBC__
  if (!gnu_get_libc_version) return "it was built for glibc";
#endif
  if (OpenSSL_version_num() >> 28 != OPENSSL_VERSION_NUMBER >> 28) return "it was built for another major version of OpenSSL";
  if (uv_version() >> 16 != UV_VERSION_MAJOR) return "it was built for another major version of libuv";
  return NULL;
}

NAPI_MODULE_INIT() {
  const char *problem = mismatch();
  if (problem) {
    napi_throw_error(env, NULL, problem);
    return NULL;
  }
  Core *core = calloc(1, sizeof *core);
  if (!core || napi_set_instance_data(env, core, free_core, NULL) != napi_ok) {
    free(core);
    napi_throw_error(env, NULL, "the native core could not start");
    return NULL;
  }
  const Export *groups[] = {AEAD_EXPORTS, DERIVE_EXPORTS, PACE_EXPORTS, PACE_LINK_EXPORTS, POLL_EXPORTS, SOCKET_EXPORTS,
                            THREAD_EXPORTS, TRANSPARENT_EXPORTS, TUN_EXPORTS, UNIX_EXPORTS, BATCH_EXPORTS,
                            DATAGRAM_EXPORTS, TRIAL_EXPORTS};
  for (size_t i = 0; i < sizeof groups / sizeof *groups; i++) {
    for (const Export *entry = groups[i]; entry->name; entry++) {
      napi_value function;
      if (napi_create_function(env, entry->name, NAPI_AUTO_LENGTH, dispatch, (void *)entry, &function) != napi_ok ||
          napi_set_named_property(env, exports, entry->name, function) != napi_ok) {
        return NULL;
      }
    }
  }
  return exports;
}
