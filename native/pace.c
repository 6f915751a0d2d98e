// One thread that sends the cells of every paced session on time, whatever the event loop is doing. It takes real
// bytes from a ring that JavaScript fills, and does the same work whether or not there are any. It never calls back.
#include "pace.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { MAX_SIZES = 64, MAX_CELL_BYTES = 16384, BURST_BYTES = 65536, CELL_HEADER_BYTES = 4 };
enum { SEAL_BYTES = 2 + 2 * TAG_BYTES, LEAST_CELL_BYTES = SEAL_BYTES + CELL_HEADER_BYTES + 1 };

// Cells that are due closer together than this leave in one write.
static const int64_t LEAST_SLOT = 400000;

// The layout of src/shaping/thread-pacer.ts. The ring follows, and its size is a power of two.
typedef struct {
  _Atomic uint32_t written, wanted_rate;              // by JavaScript; rates are bytes a second
  _Atomic uint32_t taken, rate, padding, has_failed;  // by this thread; the counts wrap
  uint32_t epoch_ms, size_count, sizes[MAX_SIZES];
} Shared;

typedef struct {
  Lane base;
  int fd;
  Shared *shared;
  const uint8_t *ring;
  uint32_t ring_mask, sizes[MAX_SIZES], size_count, position, rate;
  int64_t epoch, next_epoch;
  State state;
  size_t sent, sealed;  // of `burst`
  uint8_t burst[BURST_BYTES + MAX_CELL_BYTES];
} StreamLane;

struct Pacer {
  pthread_t thread;
  pthread_mutex_t lock;
  pthread_cond_t changed;
  Lane *lanes;
  int last_id;
  bool stopping;
  Core ciphers;
};

int64_t pacing_time(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * SECOND + time.tv_nsec;
}

// A cell's plaintext: real length(u16) ‖ padding length(u16) ‖ real bytes ‖ zeros.
static bool seal_cell(Pacer *pacer, StreamLane *lane, uint32_t size) {
  uint8_t plain[MAX_CELL_BYTES], *body = plain + CELL_HEADER_BYTES;
  Shared *shared = lane->shared;
  uint32_t room = size - SEAL_BYTES - CELL_HEADER_BYTES, taken = shared->taken, waiting = shared->written - taken;
  uint32_t real = waiting < room ? waiting : room, padding = room - real;
  uint32_t start = taken & lane->ring_mask, before_wrap = lane->ring_mask + 1 - start;
  if (before_wrap > real) before_wrap = real;
  memcpy(plain, (uint8_t[]){real >> 8, real, padding >> 8, padding}, CELL_HEADER_BYTES);
  memcpy(body, lane->ring + start, before_wrap);
  memcpy(body + before_wrap, lane->ring, real - before_wrap);
  memset(body + real, 0, padding);
  shared->taken = taken + real;
  shared->padding += size - real;
  bool ok = seal_chunk(&pacer->ciphers, &lane->state, false, plain, size - SEAL_BYTES, lane->burst + lane->sealed);
  lane->sealed += size;
  return ok;
}

static bool serve_slot(Pacer *pacer, StreamLane *lane, int64_t time) {
  if (time - lane->base.due > MOST_LATENESS) lane->base.due = time;
  if (lane->base.due >= lane->next_epoch) {
    lane->next_epoch += ((lane->base.due - lane->next_epoch) / lane->epoch + 1) * lane->epoch;
    uint32_t wanted = lane->shared->wanted_rate;
    if (wanted > 0) lane->shared->rate = lane->rate = wanted;
  }
  // What TCP would not take last time uses up this slot, so that none is saved for a burst.
  if (lane->sent == lane->sealed) {
    lane->sent = lane->sealed = 0;
    do {
      if (!seal_cell(pacer, lane, lane->sizes[lane->position++ % lane->size_count])) return false;
    } while (lane->sealed < BURST_BYTES && (int64_t)lane->sealed * SECOND / lane->rate < LEAST_SLOT);
    lane->position %= lane->size_count;
  }
  lane->base.due += (int64_t)lane->sealed * SECOND / lane->rate;
  // MSG_EOR keeps TCP from joining this write to the next.
  ssize_t count = send(lane->fd, lane->burst + lane->sent, lane->sealed - lane->sent, MSG_NOSIGNAL | MSG_DONTWAIT | MSG_EOR);
  if (count > 0) lane->sent += count;
  return count >= 0 || errno == EAGAIN || errno == EINTR;
}

static void serve_stream(Pacer *pacer, Lane *base, int64_t time) {
  StreamLane *lane = (StreamLane *)base;
  if (serve_slot(pacer, lane, time)) return;
  lane->shared->has_failed = 1;
  base->due = INT64_MAX;
}

// The kernel's `struct sched_attr`, which the C library may not declare.
typedef struct {
  uint32_t size, policy;
  uint64_t flags;
  int32_t nice;
  uint32_t priority;
  uint64_t runtime, deadline, period;
} Scheduling;

// Takes the first that is granted. The last needs no privilege: from Linux 6.12 a short slice lets a thread go first.
static void ask_for_punctuality(void) {
  if (pthread_setschedparam(pthread_self(), SCHED_FIFO, &(struct sched_param){.sched_priority = 1}) == 0) return;
  Scheduling wish = {.size = sizeof wish, .policy = SCHED_OTHER, .nice = -10, .runtime = 100000};
  if (syscall(SYS_sched_setattr, 0, &wish, 0) == 0) return;
  wish.nice = getpriority(PRIO_PROCESS, syscall(SYS_gettid));
  syscall(SYS_sched_setattr, 0, &wish, 0);
}

static void *run(void *data) {
  Pacer *pacer = data;
  ask_for_punctuality();
  prctl(PR_SET_TIMERSLACK, 1);
  pthread_mutex_lock(&pacer->lock);
  while (!pacer->stopping) {
    int64_t start = pacing_time(), next = start + 3600 * SECOND;
    for (Lane *lane = pacer->lanes; lane; lane = lane->next) {
      if (lane->due <= start) lane->serve(pacer, lane, start);
      if (lane->due < next) next = lane->due;
    }
    // However overloaded, a real-time thread has to leave its core to others for part of the time.
    int64_t end = pacing_time(), earliest = end + (end - start) / 2 + 1000;
    if (next < earliest) next = earliest;
    pthread_cond_timedwait(&pacer->changed, &pacer->lock, &(struct timespec){next / SECOND, next % SECOND});
  }
  pthread_mutex_unlock(&pacer->lock);
  return NULL;
}

static void release_stream(Lane *base) {
  StreamLane *lane = (StreamLane *)base;
  close(lane->fd);
  OPENSSL_cleanse(&lane->state, sizeof lane->state);
  free(lane);
}

static void stop_pacer(void *data) {
  Pacer *pacer = data;
  pthread_mutex_lock(&pacer->lock);
  pacer->stopping = true;
  pthread_cond_signal(&pacer->changed);
  pthread_mutex_unlock(&pacer->lock);
  pthread_join(pacer->thread, NULL);
  for (Lane *lane = pacer->lanes, *next; lane; lane = next) next = lane->next, lane->release(lane);
  for (int i = 0; i < CIPHER_COUNT; i++) EVP_CIPHER_CTX_free(pacer->ciphers.aead[i]);
  free(pacer);
}

static Pacer *pacer_for(Call *call) {
  if (call->core->pacer) return call->core->pacer;
  Pacer *pacer = calloc(1, sizeof *pacer);
  if (!pacer) return NULL;
  pthread_condattr_t clock;
  pthread_condattr_init(&clock);
  pthread_condattr_setclock(&clock, CLOCK_MONOTONIC);
  pthread_cond_init(&pacer->changed, &clock);
  pthread_mutex_init(&pacer->lock, NULL);
  if (pthread_create(&pacer->thread, NULL, run, pacer) != 0) return free(pacer), NULL;
  pthread_setname_np(pacer->thread, "winnow-pacer");
  napi_add_env_cleanup_hook(call->env, stop_pacer, pacer);
  return call->core->pacer = pacer;
}

napi_value start_lane(Call *call, Lane *lane, napi_value memory) {
  Pacer *pacer = pacer_for(call);
  if (!pacer || napi_create_reference(call->env, memory, 1, &lane->memory) != napi_ok) {
    return lane->release(lane), return_int(call, -ENOMEM);
  }
  pthread_mutex_lock(&pacer->lock);
  lane->id = pacer->last_id = pacer->last_id % INT32_MAX + 1;
  lane->next = pacer->lanes;
  pacer->lanes = lane;
  pthread_cond_signal(&pacer->changed);
  pthread_mutex_unlock(&pacer->lock);
  return return_int(call, lane->id);
}

static bool is_sound(const Shared *shared, size_t ring_bytes) {
  bool ok = ring_bytes >= MAX_CELL_BYTES && ring_bytes <= INT32_MAX && (ring_bytes & (ring_bytes - 1)) == 0 &&
            shared->size_count > 0 && shared->size_count <= MAX_SIZES && shared->epoch_ms > 0 && shared->rate > 0;
  for (uint32_t i = 0; ok && i < shared->size_count; i++) {
    ok = shared->sizes[i] >= LEAST_CELL_BYTES && shared->sizes[i] <= MAX_CELL_BYTES;
  }
  return ok;
}

// (fd, state, memory, first delay in microseconds). Takes copies of the descriptor and of the cipher's state.
static napi_value js_start_pacing(Call *call) {
  int fd = arg_int(call, 0), delay = arg_int(call, 3);
  State *state = arg_state(call, 1);
  Bytes memory = arg_bytes(call, 2);
  Shared *shared = (Shared *)memory.data;
  REQUIRE(call, memory.length > sizeof *shared && (uintptr_t)shared % 4 == 0 && is_sound(shared, memory.length - sizeof *shared));
  StreamLane *lane = calloc(1, sizeof *lane);
  if (!lane) return return_int(call, -ENOMEM);
  if ((lane->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0)) < 0) return free(lane), return_int(call, -EMFILE);
  lane->shared = shared;
  lane->ring = (uint8_t *)(shared + 1);
  lane->ring_mask = memory.length - sizeof *shared - 1;
  memcpy(lane->sizes, shared->sizes, sizeof lane->sizes);
  lane->size_count = shared->size_count;
  lane->rate = shared->rate;
  lane->state = *state;
  lane->epoch = shared->epoch_ms * (SECOND / 1000);
  lane->base = (Lane){.due = pacing_time() + delay * (SECOND / 1000000), .serve = serve_stream, .release = release_stream};
  lane->next_epoch = lane->base.due + lane->epoch;
  return start_lane(call, &lane->base, call->args[2]);
}

static napi_value js_stop_pacing(Call *call) {
  int id = arg_int(call, 0);
  Pacer *pacer = call->core->pacer;
  REQUIRE(call, pacer);
  pthread_mutex_lock(&pacer->lock);
  Lane **link = &pacer->lanes;
  while (*link && (*link)->id != id) link = &(*link)->next;
  Lane *lane = *link;
  if (lane) *link = lane->next;
  pthread_mutex_unlock(&pacer->lock);
  if (lane) napi_delete_reference(call->env, lane->memory), lane->release(lane);
  return NULL;
}

const Export PACE_EXPORTS[] = {{"startPacing", js_start_pacing}, {"stopPacing", js_stop_pacing}, {0}};
