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

typedef struct {
  uint32_t words[5];
} Chain;

typedef struct {
  uint8_t bytes[SHA_CBLOCK];
} Block;

// A key on its way through HKDF. `hash` is only ever used for its chaining words.
typedef struct {
  const Candidate *candidate;
  SHA_CTX hash;
  Block block;
  Chain pads[2];
  uint8_t subkey[2 * SHA_BYTES];
} Lane;

static void write_digest(const SHA_CTX *hash, uint8_t *out) {
  const uint32_t words[] = {hash->h0, hash->h1, hash->h2, hash->h3, hash->h4};
#pragma GCC unroll 5
  for (int i = 0; i < 5; i++) memcpy(out + 4 * i, &(uint32_t){htobe32(words[i])}, 4);
}

// SHA-1's padding for a block of `length` bytes that follows one of HMAC's pads.
static inline void pad_block(Block *block, size_t length) {
  memset(block->bytes + length, 0, SHA_CBLOCK - length);
  block->bytes[length] = 0x80;
  memcpy(block->bytes + SHA_CBLOCK - 2, &(uint16_t){htobe16(8 * (SHA_CBLOCK + length))}, 2);
}

#define EACH_LANE for (Lane *lane = lanes; lane < lanes + count; lane++)

// Each lane's block holds a padded message, and its hash ends as the HMAC of it.
static void hmac_lanes(Lane *lanes, int count) {
  EACH_LANE memcpy(&lane->hash, &lane->pads[0], sizeof(Chain));
  EACH_LANE SHA1_Transform(&lane->hash, lane->block.bytes);
  EACH_LANE {
    write_digest(&lane->hash, lane->block.bytes);
    pad_block(&lane->block, SHA_BYTES);
    memcpy(&lane->hash, &lane->pads[1], sizeof(Chain));
  }
  EACH_LANE SHA1_Transform(&lane->hash, lane->block.bytes);
}

// Each lane's block holds an HMAC key, filled up with zeros.
static void key_lanes(Lane *lanes, int count) {
  static const Chain START = {{0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0}};
  for (int side = 0; side < 2; side++) {
    uint8_t mask = side ? 0x36 ^ 0x5c : 0x36;
    EACH_LANE {
      for (int i = 0; i < SHA_CBLOCK; i++) lane->block.bytes[i] ^= mask;
      memcpy(&lane->hash, &START, sizeof START);
    }
    EACH_LANE SHA1_Transform(&lane->hash, lane->block.bytes);
    EACH_LANE memcpy(&lane->pads[side], &lane->hash, sizeof(Chain));
  }
}

// As `hkdf_sha1`, from the pads of the salt. Going step by step through several keys lets the CPU overlap their hashes.
static void hkdf_lanes(Lane *lanes, int count) {
  enum { INFO_BYTES = sizeof HKDF_INFO - 1 };
  EACH_LANE {
    memcpy(lane->block.bytes, lane->candidate->key, sizeof lane->candidate->key);
    pad_block(&lane->block, lane->candidate->key_bytes);
  }
  hmac_lanes(lanes, count);
  EACH_LANE {
    lane->block = (Block){0};
    write_digest(&lane->hash, lane->block.bytes);
  }
  key_lanes(lanes, count);
#pragma GCC unroll 2
  for (int at = 0; at <= SHA_BYTES; at += SHA_BYTES) {
    EACH_LANE {
      memcpy(lane->block.bytes, lane->subkey, at);
      memcpy(lane->block.bytes + at, HKDF_INFO, INFO_BYTES);
      lane->block.bytes[at + INFO_BYTES] = at ? 2 : 1;
      pad_block(&lane->block, at + INFO_BYTES + 1);
    }
    hmac_lanes(lanes, count);
    EACH_LANE write_digest(&lane->hash, lane->subkey + at);
  }
}

static void blake3_lanes(Lane *lanes, int count, uint8_t *salt) {
  Blake3Context context = blake3_context((Bytes){(uint8_t *)BLAKE3_CONTEXT, sizeof BLAKE3_CONTEXT - 1});
  EACH_LANE {
    Bytes key = {(uint8_t *)lane->candidate->key, lane->candidate->key_bytes};
    blake3_derive_in(context, key, (Bytes){salt, key.length}, lane->subkey);
  }
}

// What lies under OpenSSL's EVP ciphers, whose set-up costs more than all the rest of a trial. These are no public API:
// a Node.js with its own OpenSSL exports them, and with any other they are null.
#define OPTIONAL __attribute__((weak))
OPTIONAL int aesni_set_encrypt_key(const uint8_t *key, int bits, AES_KEY *schedule);
OPTIONAL void aesni_encrypt(const uint8_t *in, uint8_t *out, const void *schedule);
OPTIONAL void ChaCha20_ctr32(uint8_t *out, const uint8_t *in, size_t length, const uint32_t *key, const uint32_t *counter);
OPTIONAL size_t Poly1305_ctx_size(void);
OPTIONAL void Poly1305_Init(void *context, const uint8_t *key);
OPTIONAL void Poly1305_Update(void *context, const uint8_t *in, size_t length);
OPTIONAL void Poly1305_Final(void *context, uint8_t *tag);

enum { POLY1305_ROOM = 1024 };
enum { UNTESTED, WORKS, MISSING };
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
static const Candidate *try_lanes(Core *core, Lane *lanes, int count, Bytes in, uint8_t *plain) {
  if (count == 0) return NULL;
  if (lanes->candidate->uses_blake3) blake3_lanes(lanes, count, in.data);
  else hkdf_lanes(lanes, count);
  EACH_LANE {
    const Candidate *candidate = lane->candidate;
    size_t salt_bytes = candidate->key_bytes;
    Bytes sealed = {in.data + salt_bytes, end_of(candidate, in) - salt_bytes};
    if (can_check_tag(core, candidate->cipher) && !has_tag(core, candidate->cipher, lane->subkey, sealed, plain)) continue;
    State state = {.cipher = candidate->cipher};
    memcpy(state.key, lane->subkey, sizeof state.key);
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
  Chain salt_pads[33][2];
  uint64_t padded_lengths = 0;
  Lane lanes[BATCH];
  int count = 0;
  const Candidate *candidates = (Candidate *)table.data, *found = NULL;
  for (size_t position = 0; position < order.length / sizeof(uint32_t); position++) {
    uint32_t index;
    memcpy(&index, order.data + position * sizeof index, sizeof index);
    REQUIRE(call, index < table.length / sizeof(Candidate));
    const Candidate *candidate = candidates + index;
    size_t salt_bytes = candidate->key_bytes, end = end_of(candidate, in);
    REQUIRE(call, salt_bytes <= 32 && candidate->cipher < CIPHER_COUNT);
    if (end <= tried || end > in.length || end < salt_bytes + TAG_BYTES || end > sizeof plain) continue;

    if (count == BATCH || (count > 0 && lanes->candidate->uses_blake3 != candidate->uses_blake3)) {
      if ((found = try_lanes(call->core, lanes, count, in, plain))) break;
      count = 0;
    }
    Lane *lane = &lanes[count++];
    lane->candidate = candidate;
    if (candidate->uses_blake3) continue;
    if (!(padded_lengths >> salt_bytes & 1)) {
      lane->block = (Block){0};
      memcpy(lane->block.bytes, in.data, salt_bytes);
      key_lanes(lane, 1);
      memcpy(salt_pads[salt_bytes], lane->pads, sizeof lane->pads);
      padded_lengths |= 1ull << salt_bytes;
    }
    memcpy(lane->pads, salt_pads[salt_bytes], sizeof lane->pads);
  }
  if (!found) found = try_lanes(call->core, lanes, count, in, plain);
  return return_int(call, found ? found - candidates : -1);
}

const Export TRIAL_EXPORTS[] = {{"findKey", js_find_key}, {0}};
