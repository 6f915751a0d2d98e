// Sealing and opening: one message, or a whole buffer of chunks.
#include "core.h"

enum { LENGTH_BYTES = 2, MAX_MESSAGE_BYTES = 0xffff };

static EVP_CIPHER_CTX *context_for(Core *core, int cipher) {
  if (core->aead[cipher]) return core->aead[cipher];
  const EVP_CIPHER *kinds[] = {EVP_aes_128_gcm(), EVP_aes_192_gcm(), EVP_aes_256_gcm(), EVP_chacha20_poly1305(),
                               EVP_chacha20_poly1305(), EVP_aes_256_gcm()};
  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  if (context && EVP_CipherInit_ex(context, kinds[cipher], NULL, NULL, NULL, 1)) return core->aead[cipher] = context;
  EVP_CIPHER_CTX_free(context);
  return NULL;
}

// Seals or opens `length` bytes of plaintext and steps the nonce. `keyed`: the previous operation was of this call.
bool transform(Core *core, State *state, bool keyed, int sealing, const uint8_t *in, int length, uint8_t *out) {
  EVP_CIPHER_CTX *context = context_for(core, state->cipher);
  const uint8_t *key = keyed ? NULL : state->key, *nonce = state->nonce;
  uint8_t subkey[32], short_nonce[12] = {0};
  if (state->cipher == XCHACHA20_POLY1305) {
    hchacha20(state->key, state->nonce, subkey);
    memcpy(short_nonce + 4, state->nonce + 16, 8);
    key = subkey, nonce = short_nonce;
  }
  int written;
  bool ok = context && EVP_CipherInit_ex(context, NULL, NULL, key, nonce, sealing) &&
            (sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_BYTES, (void *)(in + length)) > 0) &&
            EVP_CipherUpdate(context, out, &written, in, length) &&
            EVP_CipherFinal_ex(context, out + length, &written) > 0 &&
            (!sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG_BYTES, out + length) > 0);
  int counter_bytes = state->cipher == AES_256_GCM_COUNTER64 ? 8 : 12;
  for (int i = 0; i < counter_bytes && ++state->nonce[i] == 0; i++) continue;
  return ok;
}

bool seal_chunk(Core *core, State *state, bool keyed, const uint8_t *plain, int length, uint8_t *out) {
  uint8_t header[LENGTH_BYTES] = {length >> 8, length};
  return transform(core, state, keyed, 1, header, LENGTH_BYTES, out) &&
         transform(core, state, true, 1, plain, length, out + LENGTH_BYTES + TAG_BYTES);
}

State *arg_state(Call *call, int index) {
  Bytes bytes = arg_bytes(call, index);
  State *state = (State *)bytes.data;
  if (bytes.length < sizeof *state || state->cipher >= CIPHER_COUNT) call->bad = true;
  return state;
}

// The part of an output buffer that starts at the offset in the next argument.
static Bytes arg_output(Call *call, int index) {
  Bytes out = arg_bytes(call, index);
  size_t offset = (uint32_t)arg_int(call, index + 1);
  if (offset > out.length || out.length > INT32_MAX) call->bad = true;
  return call->bad ? out : (Bytes){out.data + offset, out.length - offset};
}

static napi_value js_seal(Call *call) {
  State *state = arg_state(call, 0);
  Bytes in = arg_bytes(call, 1), out = arg_output(call, 2);
  REQUIRE(call, out.length >= in.length + TAG_BYTES);
  if (!transform(call->core, state, false, 1, in.data, in.length, out.data)) return throw_error(call, "sealing failed");
  return return_int(call, in.length + TAG_BYTES);
}

static napi_value js_open(Call *call) {
  State *state = arg_state(call, 0);
  Bytes in = arg_bytes(call, 1), out = arg_output(call, 2);
  REQUIRE(call, out.length + TAG_BYTES >= in.length);
  int length = in.length - TAG_BYTES;
  return return_int(call, length >= 0 && transform(call->core, state, false, 0, in.data, length, out.data) ? length : -1);
}

static napi_value js_seal_chunks(Call *call) {
  State *state = arg_state(call, 0);
  Bytes in = arg_bytes(call, 1), out = arg_output(call, 2);
  size_t most = arg_int(call, 4);
  REQUIRE(call, most > 0 && most <= MAX_MESSAGE_BYTES &&
                    out.length >= in.length + (uint64_t)(in.length + most - 1) / most * (LENGTH_BYTES + 2 * TAG_BYTES));
  uint8_t *to = out.data;
  for (size_t at = 0, length; at < in.length; at += length) {
    length = in.length - at < most ? in.length - at : most;
    if (!seal_chunk(call->core, state, at > 0, in.data + at, length, to)) return throw_error(call, "sealing failed");
    to += LENGTH_BYTES + length + 2 * TAG_BYTES;
  }
  return return_int(call, to - out.data);
}

static napi_value js_open_chunks(Call *call) {
  State *state = arg_state(call, 0);
  Bytes in = arg_bytes(call, 1), out = arg_output(call, 2), progress = arg_bytes(call, 5);
  int mask = arg_int(call, 4);
  int32_t counts[2] = {0, 0}, *consumed = &counts[0], *produced = &counts[1];
  REQUIRE(call, out.length >= in.length && progress.length >= sizeof counts);
  bool ok = true;
  for (;;) {
    bool payload = state->awaits_payload;
    int length = payload ? (state->payload_length[0] << 8 | state->payload_length[1]) & mask : LENGTH_BYTES;
    if (in.length - *consumed < (size_t)length + TAG_BYTES) break;
    uint8_t *to = payload ? out.data + *produced : state->payload_length;
    if (!(ok = transform(call->core, state, *consumed > 0, 0, in.data + *consumed, length, to))) break;
    *consumed += length + TAG_BYTES;
    if (payload) *produced += length;
    state->awaits_payload = !payload;
  }
  memcpy(progress.data, counts, sizeof counts);
  return return_int(call, ok);
}

const Export AEAD_EXPORTS[] = {
    {"seal", js_seal},        {"open", js_open}, {"sealChunks", js_seal_chunks}, {"openChunks", js_open_chunks},
    {0},
};
