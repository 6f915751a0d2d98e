# A local name server that asks through the tunnel, and blocks the names in a list.
#   SERVER_LINK='ss://…' winnow run dns.yaml
#   dig -p 5300 @127.0.0.1 example.com
inbounds:
  names:
    type: dns
    listen: "127.0.0.1:5300"
    servers: ["tcp://9.9.9.9"]
    rules:
      - { list: [blocked], block: true }

outbounds:
  server: "${SERVER_LINK}"

lists:
  blocked: { file: blocked.txt }

default: server
