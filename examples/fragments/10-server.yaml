# A server with a file for each person. Adding or deleting one takes effect at once.
#   ANN_PASSWORD=… BEN_PASSWORD=… winnow run fragments
inbounds:
  family: { type: shadowsocks, listen: ":8388", keys: [] }
