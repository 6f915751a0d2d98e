# Reaches the server through Tor, so that the server does not learn your address. Tor carries no UDP.
#   SERVER_LINK='ss://…' winnow run chain.yaml
inbounds:
  browser: { type: proxy, listen: "127.0.0.1:1080" }

outbounds:
  tor: "socks5://127.0.0.1:9150"
  hidden: { link: "${SERVER_LINK}", via: tor }

default: hidden
