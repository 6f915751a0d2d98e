# A local proxy that sends all through one server, apart from a few names and the home network.
#   SERVER_LINK='ss://…' winnow run client.yaml
inbounds:
  browser: { type: proxy, listen: "127.0.0.1:1080" }

outbounds:
  server: "${SERVER_LINK}"

lists:
  blocked: { file: blocked.txt }

rules:
  - { list: [blocked], use: block }
  - { domain: [bank.example], use: direct }
  - { cidr: [10.0.0.0/8, 192.168.0.0/16], use: direct }

default: server
