// Sends many datagrams in one call: one system call for each run on a socket, and one way through the kernel's stack
// for each train, which is a run of equal size along one route. The wire carries the same datagrams either way.
#include "route.h"

#include <stddef.h>

enum { MAX_PARCELS = 64, MAX_TRAIN_BYTES = 65000 };

// The layout of `PARCEL` in src/net/sockets/outbox.ts. IPv4 addresses are in their mapped form.
typedef struct {
  int32_t fd, family, port, has_source;
  uint8_t to[16], source[16];
  uint32_t length;
  int32_t failed;
} Parcel;

typedef struct {
  Parcel *first;
  size_t count;
  struct iovec bytes;
  Address to;
  union {
    size_t alignment;
    uint8_t bytes[CMSG_SPACE(sizeof(struct in6_pktinfo)) + CMSG_SPACE(sizeof(uint16_t))];
  } control;
} Train;

static void add_control(struct msghdr *message, int level, int type, const void *value, size_t size) {
  struct cmsghdr *header = (struct cmsghdr *)((uint8_t *)message->msg_control + message->msg_controllen);
  *header = (struct cmsghdr){.cmsg_len = CMSG_LEN(size), .cmsg_level = level, .cmsg_type = type};
  memcpy(CMSG_DATA(header), value, size);
  message->msg_controllen += CMSG_SPACE(size);
}

static void describe(Train *train, struct msghdr *message) {
  const Parcel *parcel = train->first;
  *message = (struct msghdr){.msg_name = &train->to, .msg_iov = &train->bytes, .msg_iovlen = 1, .msg_control = &train->control};
  if (parcel->family == 4) {
    struct in_pktinfo source = {0};
    train->to.v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(parcel->port)};
    message->msg_namelen = sizeof train->to.v4;
    memcpy(&train->to.v4.sin_addr, parcel->to + 12, 4);
    memcpy(&source.ipi_spec_dst, parcel->source + 12, 4);
    if (parcel->has_source) add_control(message, IPPROTO_IP, IP_PKTINFO, &source, sizeof source);
  } else {
    struct in6_pktinfo source = {0};
    train->to.v6 = (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_port = htons(parcel->port)};
    message->msg_namelen = sizeof train->to.v6;
    memcpy(&train->to.v6.sin6_addr, parcel->to, 16);
    memcpy(&source.ipi6_addr, parcel->source, 16);
    if (parcel->has_source) add_control(message, IPPROTO_IPV6, IPV6_PKTINFO, &source, sizeof source);
  }
  if (train->count > 1) add_control(message, IPPROTO_UDP, UDP_SEGMENT, &(uint16_t){parcel->length}, sizeof(uint16_t));
}

// The kernel cuts a train at multiples of its first length, so only the last datagram may be shorter, and none empty.
static bool may_join(const Train *train, const Parcel *next) {
  return next->length > 0 && next->length <= train->first->length && next[-1].length == train->first->length &&
         train->bytes.iov_len + next->length <= MAX_TRAIN_BYTES && !memcmp(train->first, next, offsetof(Parcel, length));
}

// Returns how many went, or -1. sendto has no header to copy in.
static int send_run(int fd, struct mmsghdr *messages, size_t count) {
  struct msghdr *only = &messages->msg_hdr;
  if (count > 1 || only->msg_controllen > 0) return sendmmsg(fd, messages, count, 0);
  return sendto(fd, only->msg_iov->iov_base, only->msg_iov->iov_len, 0, only->msg_name, only->msg_namelen) < 0 ? -1 : 1;
}

// Returns how many failed.
static int send_parcels(Parcel *parcels, size_t count, uint8_t *bytes, bool joins) {
  Train trains[MAX_PARCELS];
  struct mmsghdr messages[MAX_PARCELS];
  size_t used = 0;
  for (Parcel *parcel = parcels; parcel < parcels + count; bytes += parcel++->length) {
    if (!joins || used == 0 || !may_join(&trains[used - 1], parcel)) {
      trains[used++] = (Train){.first = parcel, .bytes = {bytes, 0}};
    }
    trains[used - 1].count++;
    trains[used - 1].bytes.iov_len += parcel->length;
    parcel->failed = false;
  }
  for (size_t i = 0; i < used; i++) describe(&trains[i], &messages[i].msg_hdr);

  int failures = 0;
  for (size_t at = 0; at < used;) {
    Train *train = &trains[at];
    size_t run = 1;
    while (at + run < used && train[run].first->fd == train->first->fd) run++;
    int sent = send_run(train->first->fd, messages + at, run);
    at += sent > 0 ? sent : 1;
    if (sent > 0) continue;
    // Some devices take no trains, and none takes one whose datagrams would have to be fragmented.
    if (train->count > 1) failures += send_parcels(train->first, train->count, train->bytes.iov_base, false);
    else failures += train->first->failed = true;
  }
  return failures;
}

static napi_value js_send_datagrams(Call *call) {
  Bytes records = arg_bytes(call, 0), bytes = arg_bytes(call, 2);
  size_t count = arg_int(call, 1);
  int joins = arg_int(call, 3);
  REQUIRE(call, count <= MAX_PARCELS && records.length >= count * sizeof(Parcel) &&
                    (uintptr_t)records.data % _Alignof(Parcel) == 0);
  Parcel *parcels = (Parcel *)records.data;
  uint64_t total = 0;
  for (size_t i = 0; i < count; i++) total += parcels[i].length;
  REQUIRE(call, total <= bytes.length);
  return return_int(call, send_parcels(parcels, count, bytes.data, joins));
}

const Export BATCH_EXPORTS[] = {{"sendDatagrams", js_send_datagrams}, {0}};
