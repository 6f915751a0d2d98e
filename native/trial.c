// The trial of many keys on one message. No branch depends on a key, but for the one on its whole tag.
#include "core.h"

#include <endian.h>
#include <openssl/aes.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>

// The layout of `CANDIDATE` in src/crypto/ciphers.ts.
typedef struct {
  uint8_t key[32], key_bytes, cipher, uses_blake3, sealed_bytes;
} Candidate;

enum { BATCH = 8, SHA_BYTES = SHA_DIGEST_LENGTH, MAX_MESSAGE_BYTES = 0xffff };
static const char HKDF_INFO[] = "ss-subkey", BLAKE3_CONTEXT[] = "shadowsocks 2022 session subkey";

// What lies under OpenSSL's EVP, whose set-up costs more than all the rest of a trial. These are no public API:
// a Node.js with its own OpenSSL exports them, and with any other they are null.
#define OPTIONAL __attribute__((weak))
enum { UNTESTED, WORKS, MISSING };

// SHA-1's five chaining words for each lane, and a lane's input, as `sha1_multi_block` takes them.
typedef struct {
  _Alignas(32) uint32_t words[5][BATCH];
} Chains;

typedef struct {
  const uint8_t *data;
  int blocks;
} Input;

OPTIONAL void sha1_multi_block(Chains *chains, const Input *inputs, int fours);

typedef struct {
  uint8_t bytes[SHA_CBLOCK];
} Block;

// Keys on their way through HKDF, one in each of `count` lanes.
typedef struct {
  Chains hash, pads[2];
  Block blocks[BATCH];
  uint8_t subkeys[BATCH][2 * SHA_BYTES];
  const Candidate *candidates[BATCH];
  int count;
  bool hashes_at_once;
} Batch;

#define EACH_LANE for (int lane = 0; lane < batch->count; lane++)
#define EACH_WORD _Pragma("GCC unroll 5") for (int word = 0; word < 5; word++)

// Takes each lane's block into its hash.
static void compress(Batch *batch) {
  if (batch->hashes_at_once && batch->count == BATCH) {
    Input inputs[BATCH];
    EACH_LANE inputs[lane] = (Input){batch->blocks[lane].bytes, 1};
    sha1_multi_block(&batch->hash, inputs, BATCH / 4);
    return;
  }
  // Only the chaining words, which come first, are ever used.
  SHA_CTX alone[BATCH];
  EACH_LANE EACH_WORD memcpy((uint8_t *)&alone[lane] + 4 * word, &batch->hash.words[word][lane], 4);
  EACH_LANE SHA1_Transform(&alone[lane], batch->blocks[lane].bytes);
  EACH_LANE EACH_WORD memcpy(&batch->hash.words[word][lane], (uint8_t *)&alone[lane] + 4 * word, 4);
}

// `sha1_multi_block` is used only once it has agreed with the public function.
static bool can_hash_at_once(Core *core) {
#ifdef __x86_64__
  if (core->multi_hash == UNTESTED && sha1_multi_block && __builtin_cpu_supports("ssse3")) {
    Batch apart = {.count = BATCH};
    for (int lane = 0; lane < BATCH; lane++) apart.blocks[lane].bytes[lane] = apart.hash.words[lane % 5][lane] = 1;
    Batch together = apart;
    together.hashes_at_once = true;
    compress(&apart);
    compress(&together);
    core->multi_hash = memcmp(&apart.hash, &together.hash, sizeof apart.hash) == 0 ? WORKS : MISSING;
  }
#endif
  return core->multi_hash == WORKS;
}

static inline void write_digest(const Batch *batch, int lane, uint8_t *out) {
  EACH_WORD memcpy(out + 4 * word, &(uint32_t){htobe32(batch->hash.words[word][lane])}, 4);
}

// SHA-1's padding for a block of `length` bytes that follows one of HMAC's pads.
static inline void pad_block(Block *block, size_t length) {
  memset(block->bytes + length, 0, SHA_CBLOCK - length);
  block->bytes[length] = 0x80;
  memcpy(block->bytes + SHA_CBLOCK - 2, &(uint16_t){htobe16(8 * (SHA_CBLOCK + length))}, 2);
}

// Each lane's block holds a padded message, and its hash ends as the HMAC of it.
static void hmac_lanes(Batch *batch) {
  batch->hash = batch->pads[0];
  compress(batch);
  EACH_LANE {
    write_digest(batch, lane, batch->blocks[lane].bytes);
    pad_block(&batch->blocks[lane], SHA_BYTES);
  }
  batch->hash = batch->pads[1];
  compress(batch);
}

// Each lane's block holds an HMAC key, filled up with zeros.
static void key_lanes(Batch *batch) {
  static const uint32_t START[] = {0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0};
  for (int side = 0; side < 2; side++) {
    uint8_t mask = side ? 0x36 ^ 0x5c : 0x36;
    EACH_LANE for (int i = 0; i < SHA_CBLOCK; i++) batch->blocks[lane].bytes[i] ^= mask;
    EACH_WORD for (int lane = 0; lane < BATCH; lane++) batch->hash.words[word][lane] = START[word];
    compress(batch);
    batch->pads[side] = batch->hash;
  }
}

// As `hkdf_sha1`, from the pads of the salt: eight blocks of SHA-1 for each key.
static void hkdf_lanes(Batch *batch) {
  enum { INFO_BYTES = sizeof HKDF_INFO - 1 };
  EACH_LANE {
    const Candidate *candidate = batch->candidates[lane];
    memcpy(batch->blocks[lane].bytes, candidate->key, sizeof candidate->key);
    pad_block(&batch->blocks[lane], candidate->key_bytes);
  }
  hmac_lanes(batch);
  EACH_LANE {
    batch->blocks[lane] = (Block){0};
    write_digest(batch, lane, batch->blocks[lane].bytes);
  }
  key_lanes(batch);
#pragma GCC unroll 2
  for (int at = 0; at <= SHA_BYTES; at += SHA_BYTES) {
    EACH_LANE {
      Block *block = &batch->blocks[lane];
      memcpy(block->bytes, batch->subkeys[lane], at);
      memcpy(block->bytes + at, HKDF_INFO, INFO_BYTES);
      block->bytes[at + INFO_BYTES] = at ? 2 : 1;
      pad_block(block, at + INFO_BYTES + 1);
    }
    hmac_lanes(batch);
    EACH_LANE write_digest(batch, lane, batch->subkeys[lane] + at);
  }
}

static void blake3_lanes(Batch *batch, uint8_t *salt) {
  Blake3Context context = blake3_context((Bytes){(uint8_t *)BLAKE3_CONTEXT, sizeof BLAKE3_CONTEXT - 1});
  EACH_LANE {
    Bytes key = {(uint8_t *)batch->candidates[lane]->key, batch->candidates[lane]->key_bytes};
    blake3_derive_in(context, key, (Bytes){salt, key.length}, batch->subkeys[lane]);
  }
}

OPTIONAL int aesni_set_encrypt_key(const uint8_t *key, int bits, AES_KEY *schedule);
OPTIONAL void aesni_encrypt(const uint8_t *in, uint8_t *out, const void *schedule);
OPTIONAL void ChaCha20_ctr32(uint8_t *out, const uint8_t *in, size_t length, const uint32_t *key, const uint32_t *counter);
OPTIONAL size_t Poly1305_ctx_size(void);
OPTIONAL void Poly1305_Init(void *context, const uint8_t *key);
OPTIONAL void Poly1305_Update(void *context, const uint8_t *in, size_t length);
OPTIONAL void Poly1305_Final(void *context, uint8_t *tag);

enum { POLY1305_ROOM = 1024 };
static const uint8_t ZEROS[64];

static void skip_decryption(const uint8_t *in, uint8_t *out, size_t blocks, const void *key, const uint8_t nonce[16]) {
  (void)in, (void)out, (void)blocks, (void)key, (void)nonce;
}

// Both ciphers authenticate the ciphertext, so a tag is checked without decrypting. The nonce is zero.
static bool has_tag(Core *core, int cipher, const uint8_t *subkey, Bytes sealed, uint8_t *scratch) {
  size_t length = sealed.length - TAG_BYTES;
  if (cipher <= AES_256_GCM) {
    AES_KEY schedule;
    aesni_set_encrypt_key(subkey, 128 + 64 * cipher, &schedule);
    if (core->gcm) CRYPTO_gcm128_init(core->gcm, &schedule, aesni_encrypt);
    else if (!(core->gcm = CRYPTO_gcm128_new(&schedule, aesni_encrypt))) return false;
    CRYPTO_gcm128_setiv(core->gcm, ZEROS, 12);
    CRYPTO_gcm128_decrypt_ctr32(core->gcm, sealed.data, scratch, length, skip_decryption);
    return CRYPTO_gcm128_finish(core->gcm, sealed.data + length, TAG_BYTES) == 0;
  }
  // RFC 8439, section 2.8.
  _Alignas(64) uint8_t context[POLY1305_ROOM], block[64], tail[32] = {0}, tag[TAG_BYTES];
  uint32_t key[8];
  if (cipher == XCHACHA20_POLY1305) hchacha20(subkey, ZEROS, (uint8_t *)key);
  else memcpy(key, subkey, sizeof key);
  ChaCha20_ctr32(block, ZEROS, sizeof block, key, (uint32_t[4]){0});
  Poly1305_Init(context, block);
  size_t rest = length % 16, lengths_at = rest ? 16 : 0;
  if (length > rest) Poly1305_Update(context, sealed.data, length - rest);
  memcpy(tail, sealed.data + length - rest, rest);
  memcpy(tail + lengths_at + 8, &(uint64_t){htole64(length)}, 8);
  Poly1305_Update(context, tail, lengths_at + 16);
  Poly1305_Final(context, tag);
  return CRYPTO_memcmp(tag, sealed.data + length, TAG_BYTES) == 0;
}

static bool has_parts(int cipher) {
  if (cipher == CHACHA20_POLY1305 || cipher == XCHACHA20_POLY1305) {
    return ChaCha20_ctr32 && Poly1305_Init && Poly1305_Update && Poly1305_Final && Poly1305_ctx_size &&
           Poly1305_ctx_size() <= POLY1305_ROOM;
  }
#ifdef __x86_64__
  return cipher <= AES_256_GCM && aesni_set_encrypt_key && aesni_encrypt && __builtin_cpu_supports("aes");
#else
  return false;
#endif
}

// `has_tag` is used only once it has agreed with EVP, since a wrong refusal would lock a user out.
static bool can_check_tag(Core *core, int cipher) {
  if (core->tag_check[cipher] == UNTESTED) {
    State state = {.key = "any 32 bytes will do for a test.", .cipher = cipher};
    uint8_t sealed[50 + TAG_BYTES], scratch[50];
    bool works = has_parts(cipher) && transform(core, &state, false, 1, ZEROS, sizeof scratch, sealed) &&
                 has_tag(core, cipher, state.key, (Bytes){sealed, sizeof sealed}, scratch);
    core->tag_check[cipher] = works ? WORKS : MISSING;
  }
  return core->tag_check[cipher] == WORKS;
}

static size_t end_of(const Candidate *candidate, Bytes in) {
  return candidate->sealed_bytes ? (size_t)candidate->key_bytes + candidate->sealed_bytes : in.length;
}

// The lanes are all of one kind of derivation. Whatever `has_tag` lets through, EVP has the last word.
static const Candidate *try_lanes(Core *core, Batch *batch, Bytes in, uint8_t *plain) {
  if (batch->count == 0) return NULL;
  if (batch->candidates[0]->uses_blake3) blake3_lanes(batch, in.data);
  else hkdf_lanes(batch);
  EACH_LANE {
    const Candidate *candidate = batch->candidates[lane];
    const uint8_t *subkey = batch->subkeys[lane];
    size_t salt_bytes = candidate->key_bytes;
    Bytes sealed = {in.data + salt_bytes, end_of(candidate, in) - salt_bytes};
    if (can_check_tag(core, candidate->cipher) && !has_tag(core, candidate->cipher, subkey, sealed, plain)) continue;
    State state = {.cipher = candidate->cipher};
    memcpy(state.key, subkey, sizeof state.key);
    if (transform(core, &state, false, 0, sealed.data, sealed.length - TAG_BYTES, plain)) return candidate;
  }
  return NULL;
}

static napi_value js_find_key(Call *call) {
  Bytes table = arg_bytes(call, 0), order = arg_bytes(call, 1), in = arg_bytes(call, 2);
  size_t tried = arg_int(call, 3);
  REQUIRE(call, true);
  uint8_t plain[MAX_MESSAGE_BYTES];
  // HKDF's first HMAC is keyed by the salt, so its pads are the same for all keys of one length.
  uint32_t salt_pads[33][2][5];
  uint64_t padded_lengths = 0;
  Batch batch = {.hashes_at_once = can_hash_at_once(call->core)};
  const Candidate *candidates = (Candidate *)table.data, *found = NULL;
  for (size_t position = 0; position < order.length / sizeof(uint32_t); position++) {
    uint32_t index;
    memcpy(&index, order.data + position * sizeof index, sizeof index);
    REQUIRE(call, index < table.length / sizeof(Candidate));
    const Candidate *candidate = candidates + index;
    size_t salt_bytes = candidate->key_bytes, end = end_of(candidate, in);
    REQUIRE(call, salt_bytes <= 32 && candidate->cipher < CIPHER_COUNT);
    if (end <= tried || end > in.length || end < salt_bytes + TAG_BYTES || end > sizeof plain) continue;

    if (batch.count == BATCH || (batch.count > 0 && batch.candidates[0]->uses_blake3 != candidate->uses_blake3)) {
      if ((found = try_lanes(call->core, &batch, in, plain))) break;
      batch.count = 0;
    }
    int lane = batch.count++;
    batch.candidates[lane] = candidate;
    if (candidate->uses_blake3) continue;
    if (!(padded_lengths >> salt_bytes & 1)) {
      Batch salt = {.count = 1};
      memcpy(salt.blocks[0].bytes, in.data, salt_bytes);
      key_lanes(&salt);
      for (int side = 0; side < 2; side++) EACH_WORD salt_pads[salt_bytes][side][word] = salt.pads[side].words[word][0];
      padded_lengths |= 1ull << salt_bytes;
    }
    for (int side = 0; side < 2; side++) EACH_WORD batch.pads[side].words[word][lane] = salt_pads[salt_bytes][side][word];
  }
  if (!found) found = try_lanes(call->core, &batch, in, plain);
  return return_int(call, found ? found - candidates : -1);
}

const Export TRIAL_EXPORTS[] = {{"findKey", js_find_key}, {0}};
