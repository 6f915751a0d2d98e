// The way of a datagram, for those that are sent later or from another thread.
#pragma once
#include "core.h"

#include <netinet/in.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
} Address;

// How addresses are reported: an IPv6 address, IPv4 in its mapped form, and a big-endian port.
typedef struct {
  uint8_t ip[16], port[2];
} Endpoint;

void report_address(Endpoint *out, const Address *address);

typedef union {
  size_t alignment;
  uint8_t bytes[CMSG_SPACE(sizeof(struct sockaddr_in6))];
} Control;

typedef struct {
  int fd;
  Address to;
  Control source;
  socklen_t to_size, source_size;
} Route;

// Reads the arguments (fd, family, host, port, _, source). False if an address is not one that the socket can use.
bool arg_route(Call *call, Route *route);
ssize_t send_by(Route *route, Bytes datagram);
