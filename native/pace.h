// What the pacing thread serves: a session's stream in pace.c, or a datagram link in pace-link.c.
#pragma once
#include "core.h"

static const int64_t SECOND = 1000000000;
// Slots that the scheduler made us miss by more than this are skipped.
static const int64_t MOST_LATENESS = 5000000;

// The first member of a block from calloc. Times are in nanoseconds.
typedef struct Lane {
  struct Lane *next;
  int id;
  napi_ref memory;
  int64_t due;
  // Sends what is due at `time`, and moves `due` on.
  void (*serve)(Pacer *pacer, struct Lane *lane, int64_t time);
  void (*release)(struct Lane *lane);
} Lane;

int64_t pacing_time(void);
// Gives `lane` to the thread, and keeps `memory` alive for it. Returns its id, or releases it and returns an errno.
napi_value start_lane(Call *call, Lane *lane, napi_value memory);
