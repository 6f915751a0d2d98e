// For ThreadSanitizer: callers on several threads start, feed and stop lanes while their pacing threads serve them.
// C11 atomics stand in for JavaScript's. Every real byte has to arrive, in order.
#include "host.h"

#include <arpa/inet.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

enum { CALLERS = 3, RING_BYTES = 16384, STREAM_BYTES = 3 * RING_BYTES, CELL_BYTES = 1400, PLACES = 4, PACKET_BYTES = 64, PACKETS = 24 };
enum { RATE = 8000000, PATIENCE_MS = 60000 };

// The layouts of pace.c and pace-link.c.
typedef struct {
  _Atomic uint32_t written, wanted_rate, taken, rate, padding, has_failed;
  uint32_t epoch_ms, size_count, sizes[64];
  uint8_t ring[RING_BYTES];
} StreamMemory;

typedef struct {
  _Atomic uint32_t written[2], taken[2];
  uint32_t places[2], stride, rate, delay_us;
  uint8_t queues[2][PLACES][2 + PACKET_BYTES];
} LinkMemory;

static int rounds;

static void await(int fd) { CHECK(poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, PATIENCE_MS) == 1); }

static uint8_t byte_at(uint32_t position) { return position % 251; }

static void feed_stream(napi_env env, StreamMemory *memory, int fd, State *opener) {
  for (uint32_t written = 0, arrived = 0; arrived < STREAM_BYTES;) {
    for (uint32_t end = memory->taken + RING_BYTES; written < end && written < STREAM_BYTES; written++) {
      memory->ring[written % RING_BYTES] = byte_at(written);
    }
    memory->written = written;
    memory->wanted_rate = RATE + memory->padding % 1000 + memory->rate % 2;
    uint8_t sealed[CELL_BYTES], plain[CELL_BYTES];
    int32_t progress[2];
    await(fd);
    CHECK(recv(fd, sealed, sizeof sealed, MSG_WAITALL) == sizeof sealed && !memory->has_failed);
    CHECK(CALL(env, "openChunks", BUF(opener, sizeof *opener), BUF(sealed, sizeof sealed), BUF(plain, sizeof plain), NUM(0), NUM(0xffff), BUF(progress, 8)) == 1);
    for (int at = 0; at < (plain[0] << 8 | plain[1]); at++) CHECK(plain[4 + at] == byte_at(arrived++));
  }
}

// Chaff is zeros, and a real packet is filled with its number. One packet is under way at a time, so none is dropped.
static void feed_link(LinkMemory *memory, int fd) {
  for (int number = 1; number <= PACKETS; number++) {
    for (int queue = 1; queue >= 0; queue--) {
      uint32_t written = memory->written[queue];
      CHECK(written - memory->taken[queue] < PLACES);
      uint8_t *place = memory->queues[queue][written % PLACES];
      place[0] = 0, place[1] = PACKET_BYTES;
      for (int at = 0; at < PACKET_BYTES; at++) place[2 + at] = queue * number;
      memory->written[queue] = written + 1;
    }
    uint8_t packet[PACKET_BYTES];
    await(fd);
    CHECK(recv(fd, packet, sizeof packet, 0) == sizeof packet && packet[0] == number && packet[PACKET_BYTES - 1] == number);
  }
}

static void *run_caller(void *unused) {
  napi_env env = open_host();
  struct sockaddr_in self = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  socklen_t size = sizeof self;
  int udp = socket(AF_INET, SOCK_DGRAM, 0), pair[2];
  CHECK(bind(udp, (void *)&self, size) == 0 && getsockname(udp, (void *)&self, &size) == 0);
  CHECK(connect(udp, (void *)&self, size) == 0);
  for (int round = 1; round <= rounds; round++) {
    StreamMemory *stream = malloc(sizeof *stream);
    LinkMemory *link = malloc(sizeof *link);
    *stream = (StreamMemory){.rate = RATE, .epoch_ms = 1, .size_count = 1, .sizes = {CELL_BYTES}};
    *link = (LinkMemory){.places = {PLACES, PLACES}, .stride = 2 + PACKET_BYTES, .rate = RATE / 20};
    State state = {.key = {round}, .cipher = round % CIPHER_COUNT};
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0);
    int stream_id = CALL(env, "startPacing", NUM(pair[0]), BUF(&state, sizeof state), BUF(stream, sizeof *stream), NUM(0));
    int link_id = CALL(env, "startPacingLink", NUM(udp), NUM(4), STR("127.0.0.1"), NUM(ntohs(self.sin_port)), BUF(link, sizeof *link), STR(""));
    CHECK(stream_id > 0 && link_id > 0);
    feed_stream(env, stream, pair[1], &state);
    feed_link(link, udp);
    close(pair[1]);
    // The last lanes are still running when their thread ends.
    if (round == rounds) close_host(env);
    else CHECK(CALL(env, "stopPacing", NUM(link_id)) == 0 && CALL(env, "stopPacing", NUM(stream_id)) == 0);
    close(pair[0]), free(stream), free(link);
  }
  return close(udp), NULL;
}

int main(int count, char **arguments) {
  CHECK(count == 2 && (rounds = atoi(arguments[1])) > 0);
  pthread_t callers[CALLERS];
  for (int i = 0; i < CALLERS; i++) CHECK(pthread_create(&callers[i], NULL, run_caller, NULL) == 0);
  for (int i = 0; i < CALLERS; i++) pthread_join(callers[i], NULL);
  fprintf(stderr, "accepted %d by lanes\n", 2 * CALLERS * rounds);
}
