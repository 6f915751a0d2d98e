// The benchmark's floor: relays TCP and UDP to one target, with no cipher, protocol or accounting.
// Usage: copy TARGET_IPV4 PORT TARGET_PORT SECOND_PORT SECOND_TARGET_PORT. The second port is for TCP only.
// It listens on 127.0.0.1, and closes both ways when either ends.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <malloc.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { MAX_SOCKETS = 65536, READ_BYTES = 1 << 20, EVENTS = 256, BATCH = 32, DATAGRAM_BYTES = 2000 };

static struct {
  enum { CLOSED, STREAM, FLOW } kind;
  int other;                 // of a stream: the socket that it is relayed to
  char *unsent;              // of a stream: a read that it has not taken whole. Meanwhile `other` is not read.
  size_t sent, length;
  struct sockaddr_in client; // of a flow
} sockets[MAX_SOCKETS];

static int flow_of_port[65536];
static char *buffer;
static struct sockaddr_in target;
static int poller;

// Datagrams that were read in this turn of the loop, and where each goes.
static char payloads[BATCH][DATAGRAM_BYTES];
static struct iovec pieces[BATCH];
static struct sockaddr_in clients[BATCH];
static int held;

static int must(int result, const char *what) {
  if (result >= 0) return result;
  perror(what);
  exit(1);
}

static void watch(int fd, int operation, unsigned events) {
  must(epoll_ctl(poller, operation, fd, &(struct epoll_event){.events = events, .data.fd = fd}), "epoll_ctl");
}

static int open_socket(int type, const struct sockaddr_in *address, int listens) {
  int fd = must(socket(AF_INET, type | SOCK_NONBLOCK, 0), "socket");
  if (fd >= MAX_SOCKETS - 1) must((errno = EMFILE, -1), "socket");
  if (type == SOCK_STREAM) setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
  if (listens) must(bind(fd, address, sizeof *address), "bind");
  else if (connect(fd, address, sizeof *address) < 0 && errno != EINPROGRESS) must(-1, "connect");
  if (listens && type == SOCK_STREAM) must(listen(fd, 4096), "listen");
  watch(fd, EPOLL_CTL_ADD, EPOLLIN);
  return fd;
}

static void accept_stream(int listener, const struct sockaddr_in *to) {
  int near = accept4(listener, NULL, NULL, SOCK_NONBLOCK);
  if (near < 0) return;
  int far = open_socket(SOCK_STREAM, to, 0);
  watch(near, EPOLL_CTL_ADD, EPOLLIN);
  sockets[near].kind = sockets[far].kind = STREAM;
  sockets[near].other = far;
  sockets[far].other = near;
}

static void close_pair(int fd) {
  int pair[] = {fd, sockets[fd].other};
  for (int i = 0; i < 2; i++) {
    close(pair[i]);
    free(sockets[pair[i]].unsent);
    memset(&sockets[pair[i]], 0, sizeof *sockets);
  }
}

static void watch_pair(int fd) {
  int pair[] = {fd, sockets[fd].other};
  for (int i = 0; i < 2; i++) {
    watch(pair[i], EPOLL_CTL_MOD, (sockets[pair[i]].unsent ? EPOLLOUT : 0) | (sockets[pair[1 - i]].unsent ? 0 : EPOLLIN));
  }
}

/** Returns the bytes taken, or -1 if the connection is lost. */
static ssize_t offer(int fd, const char *bytes, size_t length) {
  ssize_t sent = send(fd, bytes, length, MSG_NOSIGNAL);
  return sent < 0 && errno == EAGAIN ? 0 : sent;
}

static void send_unsent(int fd) {
  ssize_t sent = offer(fd, sockets[fd].unsent + sockets[fd].sent, sockets[fd].length - sockets[fd].sent);
  if (sent < 0) return close_pair(fd);
  if ((sockets[fd].sent += sent) < sockets[fd].length) return;
  free(sockets[fd].unsent);
  sockets[fd].unsent = NULL;
  watch_pair(fd);
}

static void copy_stream(int fd) {
  int other = sockets[fd].other;
  ssize_t length = recv(fd, buffer, READ_BYTES, 0);
  if (length < 0 && errno == EAGAIN) return;
  ssize_t sent = length > 0 ? offer(other, buffer, length) : -1;
  if (sent < 0) return close_pair(fd);
  if (sent == length) return;
  sockets[other].sent = sent;
  sockets[other].length = length;
  sockets[other].unsent = buffer;
  buffer = malloc(READ_BYTES);
  watch_pair(fd);
}

/** Adds up to `most` datagrams to those held, and returns how many. */
static int receive(int fd, int most) {
  struct mmsghdr messages[BATCH];
  for (int i = 0; i < most; i++) {
    pieces[held + i] = (struct iovec){payloads[held + i], DATAGRAM_BYTES};
    messages[i].msg_hdr = (struct msghdr){
        .msg_name = &clients[held + i], .msg_namelen = sizeof *clients, .msg_iov = &pieces[held + i], .msg_iovlen = 1};
  }
  int count = recvmmsg(fd, messages, most, 0, NULL);
  for (int i = 0; i < count; i++) pieces[held++].iov_len = messages[i].msg_len;
  return count;
}

/** Every client is on 127.0.0.1, so its port names its flow. */
static int flow_of(const struct sockaddr_in *client) {
  int *flow = &flow_of_port[client->sin_port];
  if (*flow) return *flow;
  *flow = open_socket(SOCK_DGRAM, &target, 0);
  sockets[*flow].kind = FLOW;
  sockets[*flow].client = *client;
  return *flow;
}

/** Sends those held: replies by `listener`, or with -1 requests. A run of one client and size is one segmented send. */
static void send_held(int listener) {
  struct mmsghdr messages[BATCH];
  struct { struct cmsghdr header; uint16_t size; } segments[BATCH];
  int count = 0;
  for (int at = 0, run; at < held; at += run) {
    size_t size = pieces[at].iov_len;
    for (run = 1; at + run < held; run++) {
      if (clients[at + run].sin_port != clients[at].sin_port || pieces[at + run].iov_len != size) break;
    }
    segments[at].header = (struct cmsghdr){.cmsg_len = CMSG_LEN(2), .cmsg_level = SOL_UDP, .cmsg_type = UDP_SEGMENT};
    segments[at].size = size;
    struct msghdr message = {.msg_iov = &pieces[at], .msg_iovlen = run};
    if (run > 1) message.msg_control = &segments[at], message.msg_controllen = sizeof *segments;
    if (listener < 0) {
      sendmsg(flow_of(&clients[at]), &message, 0);
      continue;
    }
    message.msg_name = &clients[at], message.msg_namelen = sizeof *clients;
    messages[count++].msg_hdr = message;
  }
  if (count > 0) sendmmsg(listener, messages, count, 0);
  held = 0;
}

/** Asking for more than is there costs a failed read, so only a flow that is ready alone is asked for several. */
static void hold_replies(int flow, int listener, int is_alone) {
  if (held == BATCH) send_held(listener);
  for (int count = receive(flow, is_alone ? BATCH - held : 1); count > 0; count--) clients[held - count] = sockets[flow].client;
}

static struct sockaddr_in address_of(const char *host, const char *port) {
  return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(atoi(port)), .sin_addr.s_addr = inet_addr(host)};
}

int main(int count, char **words) {
  if (count != 6) return fputs("usage: copy TARGET_IPV4 PORT TARGET_PORT SECOND_PORT SECOND_TARGET_PORT\n", stderr), 2;
  struct sockaddr_in own = address_of("127.0.0.1", words[2]), second_own = address_of("127.0.0.1", words[4]);
  struct sockaddr_in second_target = address_of(words[1], words[5]);
  target = address_of(words[1], words[3]);
  // A freed buffer stays mapped, so that the next one costs no page faults.
  mallopt(M_MMAP_THRESHOLD, 2 * READ_BYTES);
  mallopt(M_TRIM_THRESHOLD, 1 << 30);
  buffer = malloc(READ_BYTES);
  poller = must(epoll_create1(0), "epoll_create1");
  int second = open_socket(SOCK_STREAM, &second_own, 1);
  int tcp = open_socket(SOCK_STREAM, &own, 1), udp = open_socket(SOCK_DGRAM, &own, 1);
  for (struct epoll_event events[EVENTS];;) {
    int ready = epoll_wait(poller, events, EVENTS, -1), accepts = 0, has_requests = 0;
    for (int i = 0; i < ready; i++) {
      int fd = events[i].data.fd;
      if (fd == tcp || fd == second) accepts = fd;
      else if (fd == udp) has_requests = 1;
      else if (sockets[fd].kind == FLOW) hold_replies(fd, udp, ready <= 2);
      else if (sockets[fd].kind == CLOSED) continue;
      else if (events[i].events & EPOLLERR) close_pair(fd);
      else if (events[i].events & EPOLLOUT && sockets[fd].unsent) send_unsent(fd);
      else if (!sockets[sockets[fd].other].unsent) copy_stream(fd);
    }
    send_held(udp);
    if (has_requests && receive(udp, BATCH) > 0) send_held(-1);
    // Last, so that no event of a closed socket is taken for a new one with its number.
    if (accepts) accept_stream(accepts, accepts == tcp ? &target : &second_target);
  }
}
