// Key derivation, and the single AES blocks of Shadowsocks 2022. Tests hold each function to an independent library.
#include "core.h"

#include <openssl/sha.h>

enum { BLOCK_BYTES = 64 };

typedef struct {
  SHA_CTX inner, outer;
} Hmac;

// RFC 2104, for a key of one block at most.
static void hmac_start(Hmac *hmac, Bytes key) {
  uint8_t pad[BLOCK_BYTES] = {0};
  memcpy(pad, key.data, key.length);
  for (int i = 0; i < BLOCK_BYTES; i++) pad[i] ^= 0x36;
  SHA1_Init(&hmac->inner);
  SHA1_Update(&hmac->inner, pad, BLOCK_BYTES);
  for (int i = 0; i < BLOCK_BYTES; i++) pad[i] ^= 0x36 ^ 0x5c;
  SHA1_Init(&hmac->outer);
  SHA1_Update(&hmac->outer, pad, BLOCK_BYTES);
}

static void hmac_finish(Hmac hmac, Bytes message, uint8_t out[SHA_DIGEST_LENGTH]) {
  SHA1_Update(&hmac.inner, message.data, message.length);
  SHA1_Final(out, &hmac.inner);
  SHA1_Update(&hmac.outer, out, SHA_DIGEST_LENGTH);
  SHA1_Final(out, &hmac.outer);
}

// RFC 5869, two blocks of output. `salt` and `info` are one block at most.
void hkdf_sha1(Bytes key, Bytes salt, Bytes info, uint8_t out[40]) {
  Hmac hmac;
  uint8_t extracted[SHA_DIGEST_LENGTH], message[SHA_DIGEST_LENGTH + BLOCK_BYTES + 1];
  hmac_start(&hmac, salt);
  hmac_finish(hmac, key, extracted);
  hmac_start(&hmac, (Bytes){extracted, sizeof extracted});

  uint8_t *tail = message + SHA_DIGEST_LENGTH;
  memcpy(tail, info.data, info.length);
  tail[info.length] = 1;
  hmac_finish(hmac, (Bytes){tail, info.length + 1}, out);
  memcpy(message, out, SHA_DIGEST_LENGTH);
  tail[info.length] = 2;
  hmac_finish(hmac, (Bytes){message, SHA_DIGEST_LENGTH + info.length + 1}, out + SHA_DIGEST_LENGTH);
}

// RFC 2104 over `message ‖ tail`, for a key of one block at most.
static void hmac_sha256(Bytes key, Bytes message, Bytes tail, uint8_t out[SHA256_DIGEST_LENGTH]) {
  uint8_t pad[BLOCK_BYTES] = {0};
  memcpy(pad, key.data, key.length);
  for (int i = 0; i < BLOCK_BYTES; i++) pad[i] ^= 0x36;
  SHA256_CTX hash;
  SHA256_Init(&hash);
  SHA256_Update(&hash, pad, BLOCK_BYTES);
  SHA256_Update(&hash, message.data, message.length);
  SHA256_Update(&hash, tail.data, tail.length);
  SHA256_Final(out, &hash);
  for (int i = 0; i < BLOCK_BYTES; i++) pad[i] ^= 0x36 ^ 0x5c;
  SHA256_Init(&hash);
  SHA256_Update(&hash, pad, BLOCK_BYTES);
  SHA256_Update(&hash, out, SHA256_DIGEST_LENGTH);
  SHA256_Final(out, &hash);
}

static void load_words(uint32_t *words, const uint8_t *bytes, int count) {
  for (int i = 0; i < count; i++, bytes += 4) {
    words[i] = bytes[0] | bytes[1] << 8 | bytes[2] << 16 | (uint32_t)bytes[3] << 24;
  }
}

static void store_words(uint8_t *bytes, const uint32_t *words, int count) {
  for (int i = 0; i < 4 * count; i++) bytes[i] = words[i / 4] >> 8 * (i % 4);
}

static inline uint32_t rotate_right(uint32_t word, int bits) { return word >> bits | word << (32 - bits); }

// ChaCha and BLAKE3 both mix the four columns of a 4x4 state, then its four diagonals.
static const uint8_t QUARTERS[8][4] = {{0, 4, 8, 12},  {1, 5, 9, 13},  {2, 6, 10, 14}, {3, 7, 11, 15},
                                       {0, 5, 10, 15}, {1, 6, 11, 12}, {2, 7, 8, 13},  {3, 4, 9, 14}};

static inline void half_quarter(uint32_t v[16], const uint8_t at[4], uint32_t word, int first, int second) {
  v[at[0]] += v[at[1]] + word;
  v[at[3]] = rotate_right(v[at[3]] ^ v[at[0]], first);
  v[at[2]] += v[at[3]];
  v[at[1]] = rotate_right(v[at[1]] ^ v[at[2]], second);
}

// draft-irtf-cfrg-xchacha, section 2.2.
void hchacha20(const uint8_t key[32], const uint8_t nonce[16], uint8_t out[32]) {
  uint32_t v[16] = {0x61707865, 0x3320646e, 0x79622d32, 0x6b206574};
  load_words(v + 4, key, 8);
  load_words(v + 12, nonce, 4);
  for (int round = 0; round < 10; round++) {
#pragma GCC unroll 8
    for (int i = 0; i < 8; i++) {
      half_quarter(v, QUARTERS[i], 0, 32 - 16, 32 - 12);
      half_quarter(v, QUARTERS[i], 0, 32 - 8, 32 - 7);
    }
  }
  store_words(out, v, 4);
  store_words(out + 16, v + 12, 4);
}

static const uint32_t BLAKE3_IV[8] = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a,
                                      0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19};
static const uint8_t BLAKE3_PERMUTATION[16] = {2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8};
enum { CHUNK_START = 1, CHUNK_END = 2, ROOT = 8, DERIVE_KEY_CONTEXT = 32, DERIVE_KEY_MATERIAL = 64 };

// BLAKE3 of `first ‖ second`, which fit in one block. `chain` holds the key, and then the hash.
static void blake3_block(uint32_t chain[8], Bytes first, Bytes second, uint32_t mode) {
  uint8_t block[BLOCK_BYTES] = {0};
  memcpy(block, first.data, first.length);
  memcpy(block + first.length, second.data, second.length);
  uint32_t message[16], permuted[16], v[16] = {0};
  load_words(message, block, 16);
  memcpy(v, chain, 32);
  memcpy(v + 8, BLAKE3_IV, 16);
  v[14] = first.length + second.length;
  v[15] = CHUNK_START | CHUNK_END | ROOT | mode;
  for (int round = 0; round < 7; round++) {
#pragma GCC unroll 8
    for (int i = 0; i < 8; i++) {
      half_quarter(v, QUARTERS[i], message[2 * i], 16, 12);
      half_quarter(v, QUARTERS[i], message[2 * i + 1], 8, 7);
    }
    for (int i = 0; i < 16; i++) permuted[i] = message[BLAKE3_PERMUTATION[i]];
    memcpy(message, permuted, sizeof message);
  }
  for (int i = 0; i < 8; i++) chain[i] = v[i] ^ v[i + 8];
}

// The half of derive_key that is the same for every key. `context` is one block at most.
Blake3Context blake3_context(Bytes context) {
  Blake3Context hashed;
  memcpy(hashed.chain, BLAKE3_IV, sizeof hashed.chain);
  blake3_block(hashed.chain, context, (Bytes){context.data, 0}, DERIVE_KEY_CONTEXT);
  return hashed;
}

// derive_key over `key ‖ salt`, which is one block at most.
void blake3_derive_in(Blake3Context context, Bytes key, Bytes salt, uint8_t out[32]) {
  blake3_block(context.chain, key, salt, DERIVE_KEY_MATERIAL);
  store_words(out, context.chain, 8);
}

void blake3_derive(Bytes key, Bytes salt, Bytes context, uint8_t out[32]) {
  blake3_derive_in(blake3_context(context), key, salt, out);
}

static napi_value derive(Call *call, void (*function)(Bytes, Bytes, Bytes, uint8_t *)) {
  Bytes key = arg_bytes(call, 0), salt = arg_bytes(call, 1), label = arg_bytes(call, 2), out = arg_bytes(call, 3);
  REQUIRE(call, key.length <= 32 && salt.length <= 32 && label.length <= BLOCK_BYTES && out.length >= key.length);
  uint8_t derived[40];
  function(key, salt, label, derived);
  memcpy(out.data, derived, key.length);
  return NULL;
}

static napi_value js_hkdf_sha1(Call *call) { return derive(call, hkdf_sha1); }

// RFC 5869, one block of output.
static napi_value js_hkdf_sha256(Call *call) {
  Bytes key = arg_bytes(call, 0), salt = arg_bytes(call, 1), info = arg_bytes(call, 2), out = arg_bytes(call, 3);
  REQUIRE(call, salt.length <= BLOCK_BYTES && out.length >= SHA256_DIGEST_LENGTH);
  uint8_t extracted[SHA256_DIGEST_LENGTH], block = 1;
  hmac_sha256(salt, key, (Bytes){&block, 0}, extracted);
  hmac_sha256((Bytes){extracted, sizeof extracted}, info, (Bytes){&block, 1}, out.data);
  return NULL;
}

static napi_value js_blake3_derive(Call *call) { return derive(call, blake3_derive); }

static napi_value js_hmac_sha1(Call *call) {
  Bytes key = arg_bytes(call, 0), message = arg_bytes(call, 1), out = arg_bytes(call, 2);
  REQUIRE(call, key.length <= BLOCK_BYTES && out.length >= SHA_DIGEST_LENGTH);
  Hmac hmac;
  hmac_start(&hmac, key);
  hmac_finish(hmac, message, out.data);
  return NULL;
}

static napi_value aes_block(Call *call, int encrypt) {
  Bytes key = arg_bytes(call, 0), in = arg_bytes(call, 1), out = arg_bytes(call, 2);
  REQUIRE(call, (key.length == 16 || key.length == 32) && in.length >= 16 && out.length >= 16);
  BlockCipher *ecb = &call->core->ecb[2 * (key.length == 32) + encrypt];
  if (!ecb->is_keyed || CRYPTO_memcmp(ecb->key, key.data, key.length) != 0) {
    const EVP_CIPHER *cipher = ecb->is_keyed ? NULL : key.length == 32 ? EVP_aes_256_ecb() : EVP_aes_128_ecb();
    if (!ecb->context) ecb->context = EVP_CIPHER_CTX_new();
    ecb->is_keyed = ecb->context && EVP_CipherInit_ex(ecb->context, cipher, NULL, key.data, NULL, encrypt);
    memcpy(ecb->key, key.data, key.length);
  }
  return ecb->is_keyed && EVP_Cipher(ecb->context, out.data, in.data, 16) > 0 ? NULL : throw_error(call, "AES failed");
}

static napi_value js_encrypt_block(Call *call) { return aes_block(call, 1); }

static napi_value js_decrypt_block(Call *call) { return aes_block(call, 0); }

const Export DERIVE_EXPORTS[] = {
    {"hkdfSha1", js_hkdf_sha1},         {"blake3Derive", js_blake3_derive}, {"hmacSha1", js_hmac_sha1},
    {"encryptBlock", js_encrypt_block}, {"decryptBlock", js_decrypt_block}, {"hkdfSha256", js_hkdf_sha256},
    {0},
};
