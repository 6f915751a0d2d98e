# Two servers. The second takes over when the first stops working.
#   SERVER_LINK='ss://…' SPARE_LINK='ss://…' winnow run failover.yaml
inbounds:
  browser: { type: proxy, listen: "127.0.0.1:1080" }

outbounds:
  server: "${SERVER_LINK}"
  spare: "${SPARE_LINK}"
  either: { type: failover, of: [server, spare] }

default: either
