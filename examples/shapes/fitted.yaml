# Fitted to a capture of HTTPS downloads of these docs on loopback, a page every 200 ms. Predicted for that capture:
#   up: 78 packets, overhead 250%, delay 49.6 ms (median), 90.5 ms (95%), 106 ms (most)
#   down: 94 packets, overhead 307%, delay 43.1 ms (median), 91.4 ms (95%), 121 ms (most)
# It costs 0.648 GB a day up and 13 GB a day down.
mode: constant
up:
  sizes: [200, 200, 212, 219, 392, 392]
  rate: 60kbit
down:
  sizes: [790, 1160, 1400, 1400, 1400, 1400]
  rate: 1.2mbit
