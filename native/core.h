// The native core: what Node cannot do, or cannot do fast. It parses no request and keeps no global state; all it
// remembers is one `Core` for each thread. The callers describe each function:
// src/crypto/primitives.ts, src/net/sockets/calls.ts, and the two thread-pacer.ts under src/shaping/.
#pragma once
#define _GNU_SOURCE
#define NAPI_VERSION 8
#define OPENSSL_SUPPRESS_DEPRECATED  // SHA1_Init: the EVP digests allocate on every use

#include <node_api.h>
#include <openssl/evp.h>
#include <openssl/modes.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/types.h>

// In the order of CIPHERS in src/crypto/ciphers.ts.
enum { AES_128_GCM, AES_192_GCM, AES_256_GCM, CHACHA20_POLY1305, XCHACHA20_POLY1305, AES_256_GCM_COUNTER64, CIPHER_COUNT };
enum { TAG_BYTES = 16 };

typedef struct Poller Poller;
typedef struct Pacer Pacer;

// Every datagram of a client comes with the same key, so its schedule is kept.
typedef struct {
  EVP_CIPHER_CTX *context;
  uint8_t key[32];
  bool is_keyed;
} BlockCipher;

typedef struct {
  EVP_CIPHER_CTX *aead[CIPHER_COUNT];  // made on first use, and given a key by every call
  BlockCipher ecb[4];  // by key size and direction
  GCM128_CONTEXT *gcm;  // these three are trial.c's
  uint8_t tag_check[CIPHER_COUNT], multi_hash;
  Poller *poller;
  Pacer *pacer;
  uint8_t *held;  // by descriptor: OWNED, BORROWED, or 0 for one that is not this thread's
  size_t held_size;
} Core;

enum { OWNED = 1, BORROWED };

// The layout of `STATE` in src/crypto/ciphers.ts. It holds only bytes, so any address will do.
typedef struct {
  uint8_t key[32], nonce[24], cipher;
  uint8_t awaits_payload, payload_length[2];
} State;

typedef struct {
  uint8_t *data;
  size_t length;
} Bytes;

// One call from JavaScript. A wrong argument sets `bad`, which every function checks before it touches memory.
typedef struct {
  napi_env env;
  Core *core;
  napi_value args[6];
  bool bad;
} Call;

typedef napi_value (*Function)(Call *call);

typedef struct {
  const char *name;
  Function function;
} Export;

extern const Export AEAD_EXPORTS[], DERIVE_EXPORTS[], PACE_EXPORTS[], PACE_LINK_EXPORTS[], POLL_EXPORTS[], SOCKET_EXPORTS[],
    THREAD_EXPORTS[], TUN_EXPORTS[], TRANSPARENT_EXPORTS[], UNIX_EXPORTS[];
extern const Export BATCH_EXPORTS[], DATAGRAM_EXPORTS[], TRIAL_EXPORTS[];

Bytes arg_bytes(Call *call, int index);
State *arg_state(Call *call, int index);
int32_t arg_int(Call *call, int index);
// Copies a string that must fit in `out` with its terminator, and returns its length.
size_t arg_text(Call *call, int index, char *out, size_t size);
napi_value return_int(Call *call, int32_t value);
// The result of a system call, or its errno made negative.
napi_value return_status(Call *call, ssize_t status);
napi_value throw_error(Call *call, const char *message);

// Notes a new socket, to be closed when its thread ends. Both return as a system call does.
int hold(Core *core, int fd, uint8_t how);
int let_go(Core *core, int fd, bool reset);
void let_all_go(Core *core);

#define REQUIRE(call, condition) \
  if ((call)->bad || !(condition)) return throw_error(call, "wrong arguments for the native core")

bool transform(Core *core, State *state, bool keyed, int sealing, const uint8_t *in, int length, uint8_t *out);
// Writes seal(length) ‖ seal(plain). `keyed`: the last use of `core` was with this state.
bool seal_chunk(Core *core, State *state, bool keyed, const uint8_t *plain, int length, uint8_t *out);

typedef struct {
  uint32_t chain[8];
} Blake3Context;

Blake3Context blake3_context(Bytes context);

// Each writes 32 bytes or more; callers keep what they need.
void hkdf_sha1(Bytes key, Bytes salt, Bytes info, uint8_t out[40]);
void blake3_derive(Bytes key, Bytes salt, Bytes context, uint8_t out[32]);
void blake3_derive_in(Blake3Context context, Bytes key, Bytes salt, uint8_t out[32]);
void hchacha20(const uint8_t key[32], const uint8_t nonce[16], uint8_t out[32]);
