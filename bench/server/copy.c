// The benchmark's floor: relays TCP and UDP to one target, with no cipher, protocol or accounting.
// Usage: copy PORT TARGET_IPV4 TARGET_PORT. It listens on 127.0.0.1, and closes both ways when either ends.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { MAX_SOCKETS = 65536, READ_BYTES = 256 * 1024, EVENTS = 256 };

static struct {
  enum { CLOSED, STREAM, FLOW } kind;
  int other;                 // of a stream: the socket that it is relayed to
  char *unsent;              // of a stream: what it has not taken yet. Meanwhile `other` is not read.
  size_t sent, length;
  struct sockaddr_in client; // of a flow
} sockets[MAX_SOCKETS];

static int flow_of_port[65536];
static char buffer[READ_BYTES];
static struct sockaddr_in target;
static int poller;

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

static void accept_stream(int listener) {
  int near = accept4(listener, NULL, NULL, SOCK_NONBLOCK);
  if (near < 0) return;
  int far = open_socket(SOCK_STREAM, &target, 0);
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
  ssize_t length = recv(fd, buffer, sizeof buffer, 0);
  if (length < 0 && errno == EAGAIN) return;
  ssize_t sent = length > 0 ? offer(other, buffer, length) : -1;
  if (sent < 0) return close_pair(fd);
  if (sent == length) return;
  sockets[other].sent = 0;
  sockets[other].length = length - sent;
  sockets[other].unsent = memcpy(malloc(length - sent), buffer + sent, length - sent);
  watch_pair(fd);
}

/** Every client is on 127.0.0.1, so its port names its flow. */
static void copy_request(int listener) {
  struct sockaddr_in client;
  ssize_t length = recvfrom(listener, buffer, sizeof buffer, 0, &client, &(socklen_t){sizeof client});
  if (length < 0) return;
  int *flow = &flow_of_port[client.sin_port];
  if (!*flow) {
    *flow = open_socket(SOCK_DGRAM, &target, 0);
    sockets[*flow].kind = FLOW;
    sockets[*flow].client = client;
  }
  send(*flow, buffer, length, 0);
}

static void copy_reply(int flow, int listener) {
  ssize_t length = recv(flow, buffer, sizeof buffer, 0);
  if (length >= 0) sendto(listener, buffer, length, 0, &sockets[flow].client, sizeof sockets[flow].client);
}

static struct sockaddr_in address_of(const char *host, const char *port) {
  return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(atoi(port)), .sin_addr.s_addr = inet_addr(host)};
}

int main(int count, char **words) {
  if (count != 4) return fputs("usage: copy PORT TARGET_IPV4 TARGET_PORT\n", stderr), 2;
  struct sockaddr_in own = address_of("127.0.0.1", words[1]);
  target = address_of(words[2], words[3]);
  poller = must(epoll_create1(0), "epoll_create1");
  int tcp = open_socket(SOCK_STREAM, &own, 1), udp = open_socket(SOCK_DGRAM, &own, 1);
  for (struct epoll_event events[EVENTS];;) {
    int ready = epoll_wait(poller, events, EVENTS, -1), accepts = 0;
    for (int i = 0; i < ready; i++) {
      int fd = events[i].data.fd;
      if (fd == tcp) accepts = 1;
      else if (fd == udp) copy_request(udp);
      else if (sockets[fd].kind == FLOW) copy_reply(fd, udp);
      else if (sockets[fd].kind == CLOSED) continue;
      else if (events[i].events & EPOLLERR) close_pair(fd);
      else if (events[i].events & EPOLLOUT && sockets[fd].unsent) send_unsent(fd);
      else if (!sockets[sockets[fd].other].unsent) copy_stream(fd);
    }
    // Last, so that no event of a closed socket is taken for a new one with its number.
    if (accepts) accept_stream(tcp);
  }
}
