// The lane of a datagram link: a queue of sealed real packets above one of sealed chaff, both filled by JavaScript.
// Each slot uses up one chaff packet, whose length is the slot's size, so chaff never grows stale under real traffic.
#include "pace.h"
#include "route.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

enum { CHAFF, REAL, MOST_IN_A_TURN = 32, LENGTH_BYTES = 2 };

// The layout of src/shaping/link/thread-pacer.ts. Then come the places of chaff and those of real packets, each
// `stride` bytes that hold length(u16) ‖ packet. The counts wrap, so the numbers of places are powers of two.
typedef struct {
  _Atomic uint32_t written[2], taken[2];
  uint32_t places[2], stride, rate, delay_us;
} Shared;

typedef struct {
  Lane lane;
  Route route;
  Shared *shared;
  uint8_t *queues[2];
  uint32_t places[2], stride, rate;
} LinkLane;

// Empty if the queue is.
static Bytes head_of(LinkLane *link, int queue) {
  uint32_t taken = link->shared->taken[queue];
  if (taken == link->shared->written[queue]) return (Bytes){NULL, 0};
  uint8_t *place = link->queues[queue] + (size_t)(taken & (link->places[queue] - 1)) * link->stride;
  size_t length = place[0] << 8 | place[1], room = link->stride - LENGTH_BYTES;
  return (Bytes){place + LENGTH_BYTES, length < room ? length : room};
}

static void serve_link(Pacer *pacer, Lane *lane, int64_t time) {
  (void)pacer;
  LinkLane *link = (LinkLane *)lane;
  if (time - lane->due > MOST_LATENESS) lane->due = time;
  for (int i = 0; i < MOST_IN_A_TURN && lane->due <= time; i++) {
    Bytes chaff = head_of(link, CHAFF), real = head_of(link, REAL);
    lane->due += (int64_t)(chaff.length ? chaff.length : link->stride) * SECOND / link->rate;
    // Without chaff nothing leaves, since real packets alone would show.
    if (chaff.length == 0) continue;
    bool is_real = real.length == chaff.length;
    // A packet that the socket refuses is lost like any other.
    send_by(&link->route, is_real ? real : chaff);
    link->shared->taken[CHAFF] += 1;
    link->shared->taken[REAL] += is_real;
  }
}

static void release_link(Lane *lane) { free(lane); }

static bool is_sound(const Shared *shared, size_t bytes) {
  uint32_t chaff = shared->places[CHAFF], real = shared->places[REAL];
  return chaff > 0 && real > 0 && (chaff & (chaff - 1)) == 0 && (real & (real - 1)) == 0 && shared->rate > 0 &&
         shared->stride > LENGTH_BYTES && shared->stride <= 65536 && ((uint64_t)chaff + real) * shared->stride == bytes;
}

// (fd, family, host, port, memory, source). The descriptor has to stay open until the lane is stopped.
static napi_value js_start_pacing_link(Call *call) {
  Route route;
  bool is_routed = arg_route(call, &route);
  Bytes memory = arg_bytes(call, 4);
  Shared *shared = (Shared *)memory.data;
  REQUIRE(call, memory.length > sizeof *shared && (uintptr_t)shared % 4 == 0 && is_sound(shared, memory.length - sizeof *shared));
  if (!is_routed) return return_int(call, -EINVAL);
  LinkLane *link = calloc(1, sizeof *link);
  if (!link) return return_int(call, -ENOMEM);
  uint8_t *chaff = (uint8_t *)(shared + 1);
  *link = (LinkLane){
      .lane = {.due = pacing_time() + shared->delay_us * (SECOND / 1000000), .serve = serve_link, .release = release_link},
      .route = route,
      .shared = shared,
      .queues = {chaff, chaff + (size_t)shared->places[CHAFF] * shared->stride},
      .places = {shared->places[CHAFF], shared->places[REAL]},
      .stride = shared->stride,
      .rate = shared->rate,
  };
  return start_lane(call, &link->lane, call->args[4]);
}

const Export PACE_LINK_EXPORTS[] = {{"startPacingLink", js_start_pacing_link}, {0}};
