// Sealing and opening a datagram where it lies, with its key derivation, in one crossing from JavaScript.
#include "core.h"

// With `salted`, the cipher is that of the salt which fills `bytes` up to `start`, and `state` stays as it is.
static bool transform_datagram(Core *core, State *state, bool salted, int sealing, Bytes bytes, size_t start, int length,
                               uint8_t *out) {
  static const char INFO[] = "ss-subkey";
  State derived = {.cipher = state->cipher};
  if (salted) {
    uint8_t subkey[40];
    hkdf_sha1((Bytes){state->key, start}, (Bytes){bytes.data, start}, (Bytes){(uint8_t *)INFO, strlen(INFO)}, subkey);
    memcpy(derived.key, subkey, sizeof derived.key);
  }
  return transform(core, salted ? &derived : state, false, sealing, bytes.data + start, length, out);
}

static napi_value js_seal_datagram(Call *call) {
  State *state = arg_state(call, 0);
  int salted = arg_int(call, 1), start = arg_int(call, 3), end = arg_int(call, 4);
  Bytes bytes = arg_bytes(call, 2);
  REQUIRE(call, start >= 0 && start <= end && (size_t)end + TAG_BYTES <= bytes.length && (!salted || start <= 32));
  bool ok = transform_datagram(call->core, state, salted, 1, bytes, start, end - start, bytes.data + start);
  return ok ? NULL : throw_error(call, "sealing failed");
}

static napi_value js_open_datagram(Call *call) {
  State *state = arg_state(call, 0);
  int salted = arg_int(call, 1), start = arg_int(call, 3);
  Bytes bytes = arg_bytes(call, 2), out = arg_bytes(call, 4);
  int64_t length = (int64_t)bytes.length - start - TAG_BYTES;
  REQUIRE(call, start >= 0 && length <= (int64_t)out.length && length <= INT32_MAX && (!salted || start <= 32));
  bool ok = length >= 0 && transform_datagram(call->core, state, salted, 0, bytes, start, length, out.data);
  return return_int(call, ok ? length : -1);
}

const Export DATAGRAM_EXPORTS[] = {{"sealDatagram", js_seal_datagram}, {"openDatagram", js_open_datagram}, {0}};
