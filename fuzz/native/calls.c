// libFuzzer's target: the core's exported functions, with buffers of exactly the size that they are said to have.
// Descriptors never come from the input. They are the ends of a Unix socket pair, which refuses every IP address,
// a UDP socket on loopback that is connected to itself, or -1.
#include "host.h"
// Included, so that lanes can be served by a clock that the input moves.
#include "pace.c"

#include <arpa/inet.h>
#include <sanitizer/asan_interface.h>

static napi_env env;
static int pair[2], udp;
static const uint8_t *input, *input_end;
static Value blocks[32];
static int block_count;

static uint32_t take(int width) {
  uint32_t value = 0;
  while (width--) value = value << 8 | (input < input_end ? *input++ : 0);
  return value;
}

static int32_t take_number(void) {
  static const int32_t EDGES[] = {0, 1, 4, 6, 12, 15, 16, 17, 20, 24, 32, 33, 36, 60, 64, 65, 0x3fff, 0xffff, 0x10000, 0x20000};
  static const int32_t STEPS[] = {-1, -1, 0, 1, -17, -16, -15, 15, 16, 17, 33, 34};
  uint32_t kind = take(1) % 44;
  // A bound is most often wrong by one, against the length of another argument.
  if (kind >= 32) return block_count ? (int32_t)blocks[take(1) % block_count].length + STEPS[kind - 32] : 0;
  return kind < 20 ? EDGES[kind] : kind < 26 ? take(1) : kind < 29 ? take(2) % 2048 : kind < 30 ? -take(1) : take(4);
}

// The sanitizer does not see what OpenSSL's assembly writes, so a mark after each buffer is checked too.
static const char MARK[] = "nothing may write here";

static Value zeros(size_t length) {
  uint8_t *data = calloc(1, length + sizeof MARK);
  ASAN_POISON_MEMORY_REGION(memcpy(data + length, MARK, sizeof MARK), sizeof MARK);
  return blocks[block_count++] = BUF(data, length);
}

static void free_block(Value block) {
  ASAN_UNPOISON_MEMORY_REGION(block.data, block.length + sizeof MARK);
  CHECK(!memcmp(block.data + block.length, MARK, sizeof MARK));
  free(block.data);
}

static Value filled(size_t length) {
  Value value = zeros(length);
  for (size_t at = 0, given = take(1); at < given && at < length; at++) value.data[at] = take(1);
  return value;
}

// Long buffers are slow under the sanitizer, so they are rare.
static Value take_bytes(void) {
  uint32_t length = (uint32_t)take_number() % 0x20001;
  return filled(length < 2048 || take(1) % 16 == 1 ? length : length % 300);
}

static Value take_state(void) {
  Value state = filled(sizeof(State));
  ((State *)state.data)->cipher = take(1) % CIPHER_COUNT;
  return state;
}

static Value copy_of(Value value) { return BUF(memcpy(zeros(value.length).data, value.data, value.length), value.length); }

static Value take_argument(char kind) {
  static const char *HOSTS[] = {"", "127.0.0.1", "::1"};
  if (kind == 'p' || kind == 'u' || kind == 'x') return NUM(kind == 'p' ? pair[0] : kind == 'u' ? udp : -1);
  uint32_t choice = take(1);
  if (choice == 255) return (Value){UNDEFINED};
  if (kind == 'l') return zeros(0x10000 * (choice % 3) + take(1) % 3 - (choice % 3 > 0));
  if (kind == 'k' && choice < 192) return filled(16 << choice % 2);
  if (kind == 'i') return NUM(take_number());
  if (kind == 's' && choice < 240) return take_state();
  if (kind == 't' && choice < 192) return STR(HOSTS[choice % 3]);
  Value value = take_bytes();
  if (kind == 't') value.kind = TEXT;
  return value;
}

static void drain(int fd) {
  static uint8_t sink[0x10000];
  for (int i = 0; i < 1024 && recv(fd, sink, sizeof sink, 0) >= 0; i++) continue;
}

// Whatever is sealed opens again, wherever the stream is cut, and not with a bit changed.
static bool chunks_round_trip(void) {
  Value sealer = take_state(), plain = take_bytes();
  ((State *)sealer.data)->awaits_payload = 0;
  size_t most = 64 + take(2) % (0x10000 - 64);
  Value opener = copy_of(sealer), victim = copy_of(sealer);
  Value sealed = zeros(plain.length + (plain.length + most - 1) / most * SEAL_BYTES), out = zeros(2 * sealed.length);
  CHECK(CALL(env, "sealChunks", sealer, plain, sealed, NUM(0), NUM(most)) == (int)sealed.length);
  if (sealed.length == 0) return false;
  int32_t head[2], tail[2];
  CHECK(CALL(env, "openChunks", opener, BUF(sealed.data, take(3) % sealed.length), out, NUM(0), NUM(0xffff), BUF(head, 8)) == 1);
  CHECK(CALL(env, "openChunks", opener, BUF(sealed.data + head[0], sealed.length - head[0]), out, NUM(head[1]), NUM(0xffff), BUF(tail, 8)) == 1);
  CHECK(head[1] + tail[1] == (int)plain.length && !memcmp(out.data, plain.data, plain.length));
  sealed.data[take(3) % sealed.length] ^= 1;
  CHECK(CALL(env, "openChunks", victim, sealed, out, NUM(0), NUM(0xffff), BUF(tail, 8)) == 0);
  return true;
}

// The trial of keys, with its own hashing and tags, finds the key that the plain functions sealed with.
static bool key_is_found(void) {
  static const uint8_t KEY_BYTES[] = {16, 24, 32, 32, 32};
  enum { CANDIDATE_BYTES = 36 };
  uint32_t count = 1 + take(1) % 20, chosen = take(1) % count;
  Value table = filled(count * CANDIDATE_BYTES), order = zeros(4 * count), plain = filled(take(1)), state = zeros(sizeof(State));
  for (uint32_t i = 0; i < count; i++) {
    uint8_t *entry = table.data + i * CANDIDATE_BYTES, kind = take(1);
    entry[0] = ((uint32_t *)order.data)[i] = i;
    memcpy(entry + 32, (uint8_t[]){KEY_BYTES[kind % 5], kind % 5, kind > 200, 0}, 4);
  }
  uint8_t *entry = table.data + chosen * CANDIDATE_BYTES, size = entry[32];
  Value message = filled(size + plain.length + TAG_BYTES);
  const char *label = entry[34] ? "shadowsocks 2022 session subkey" : "ss-subkey";
  CHECK(CALL(env, entry[34] ? "blake3Derive" : "hkdfSha1", BUF(entry, size), BUF(message.data, size), BUF(label, strlen(label)), state) == 0);
  ((State *)state.data)->cipher = entry[33];
  CHECK(CALL(env, "seal", state, plain, message, NUM(size)) > 0);
  CHECK(CALL(env, "findKey", table, order, message, NUM(0)) == (int)chosen);
  message.data[take(2) % message.length] ^= 1;
  CHECK(CALL(env, "findKey", table, order, message, NUM(0)) == -1);
  return true;
}

static bool parcels_are_sent(void) {
  uint32_t count = take(1) % 2 ? take(1) % 66 : take(1) % 4;
  Value records = zeros(56 * count);
  for (uint32_t i = 0; i < count; i++) {
    int32_t *words = (int32_t *)records.data + 14 * i, kind = take(1);
    memcpy(words, (int32_t[]){kind & 1 ? -1 : pair[0], kind & 2 ? 6 : 4, 9, kind & 4}, 16);
    words[12] = take_number();
  }
  return CALL(env, "sendDatagrams", records, NUM(count), take_bytes(), NUM(take(1) & 1)) != THROWN;
}

// So late that the thread itself never serves the lane.
enum { FAR_US = INT32_MAX };

// JavaScript may write anything to the shared words at any time.
static bool serve_and_stop(int32_t id, Value memory, uint32_t word_count) {
  if (id <= 0) return false;
  Pacer *pacer = core_of(env)->pacer;
  pthread_mutex_lock(&pacer->lock);
  Lane *lane = pacer->lanes;
  for (int turns = 1 + take(1) % 4; turns > 0 && lane->due != INT64_MAX; turns--) {
    uint32_t word = take(1) % word_count;
    ((uint32_t *)memory.data)[word] = take_number();
    lane->serve(pacer, lane, lane->due + take(3));
  }
  pthread_mutex_unlock(&pacer->lock);
  return CALL(env, "stopPacing", NUM(id)) == 0;
}

static bool stream_is_paced(void) {
  Value memory = zeros(sizeof(Shared) + MAX_CELL_BYTES + (take(1) == 255 ? take(1) : 0));
  Shared *shared = (Shared *)memory.data;
  shared->written = take_number(), shared->taken = take_number(), shared->rate = take_number();
  shared->epoch_ms = take_number(), shared->size_count = take(1) % (MAX_SIZES + 2);
  for (int i = 0; i < MAX_SIZES; i++) shared->sizes[i] = i < 4 ? take_number() : 1400;
  return serve_and_stop(CALL(env, "startPacing", NUM(pair[0]), take_state(), memory, NUM(FAR_US)), memory, sizeof *shared / 4);
}

static bool link_is_paced(void) {
  uint32_t head[9] = {[8] = FAR_US};
  for (int i = 0; i < 8; i++) head[i] = i == 4 || i == 5 ? take(1) % 9 : take_number();
  Value memory = filled(sizeof head + (head[4] + head[5]) * (head[6] % 4096));
  memcpy(memory.data, head, sizeof head);
  return serve_and_stop(CALL(env, "startPacingLink", NUM(pair[0]), NUM(4), STR("127.0.0.1"), NUM(9), memory, take_argument('t')), memory, 9);
}

// Arguments: b bytes, k a key, l room for datagrams, i number, s cipher state, t text, p the pair, u the UDP socket, x no descriptor.
static struct {
  const char *name, *arguments;
  bool (*scene)(void);
  long accepted;
} targets[] = {
    {"seal", "sbbi"}, {"open", "sbbi"}, {"sealChunks", "sbbii"}, {"openChunks", "sbbiib"}, {"sealDatagram", "sibii"},
    {"openDatagram", "sibib"}, {"findKey", "bbbi"}, {"hkdfSha1", "bbbb"}, {"hkdfSha256", "bbbb"}, {"blake3Derive", "bbbb"},
    {"hmacSha1", "bbb"}, {"encryptBlock", "kbb"}, {"decryptBlock", "kbb"}, {"bind", "xiti"}, {"connect", "xiti"},
    {"sendDatagram", "pitibt"}, {"setOption", "xii"}, {"bindToInterface", "xb"}, {"deal", "xib"}, {"accept", "xb"},
    {"localAddress", "ub"}, {"originalDestination", "xib"}, {"read", "pbi"}, {"readTimed", "ubb"}, {"write", "pb"},
    {"receiveDatagrams", "ulb"}, {"bindUnix", "xb"}, {"sendUnix", "xbb"}, {"receiveUnix", "pbb"}, {"readPackets", "plb"},
    {"writePacket", "pb"}, {"chunks, there and back", .scene = chunks_round_trip}, {"a key among others", .scene = key_is_found},
    {"sendDatagrams", .scene = parcels_are_sent}, {"startPacing", .scene = stream_is_paced}, {"startPacingLink", .scene = link_is_paced},
};
enum { TARGET_COUNT = sizeof targets / sizeof *targets };

static void report(void) {
  for (int i = 0; i < TARGET_COUNT; i++) fprintf(stderr, "accepted %ld by %s\n", targets[i].accepted, targets[i].name);
}

int LLVMFuzzerInitialize(int *count, char ***arguments) {
  struct sockaddr_in self = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  socklen_t size = sizeof self;
  env = open_host();
  udp = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
  CHECK(socketpair(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0, pair) == 0 && bind(udp, (void *)&self, size) == 0);
  CHECK(getsockname(udp, (void *)&self, &size) == 0 && connect(udp, (void *)&self, size) == 0);
  CHECK(setsockopt(udp, IPPROTO_IP, IP_PKTINFO, &(int){1}, sizeof(int)) == 0);
  return atexit(report);
}

size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t most);

// Left to coverage alone, the search stays with a few functions. So every other input is a fresh one.
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t most, unsigned seed) {
  if (seed % 2) return LLVMFuzzerMutate(data, size, most);
  for (size_t at = 0; at < most; at++) data[at] = rand_r(&seed) >> 8;
  return most;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  input = data, input_end = data + size;
  typeof(*targets) *target = &targets[take(1) % TARGET_COUNT];
  if (target->scene) target->accepted += target->scene();
  else {
    if (target->arguments[0] == 'u') send(udp, data, size, 0);
    if (target->arguments[0] == 'p') send(pair[1], data, size, 0);
    Value args[6] = {0};
    for (int i = 0; target->arguments[i]; i++) args[i] = take_argument(target->arguments[i]);
    target->accepted += invoke(env, target->name, args) != THROWN;
  }
  drain(pair[0]), drain(pair[1]), drain(udp);
  while (block_count > 0) free_block(blocks[--block_count]);
  return 0;
}
