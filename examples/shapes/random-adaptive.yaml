# From `winnow shape random adaptive`. Draw your own: these sizes are public.
# It costs 5.4 to 173 GB a day up and 5.4 to 173 GB a day down.
mode: adaptive
up:
  sizes: [969, 1350, 1296, 1005, 1118, 1065, 1221, 747]
  rates: [500kbit, 3mbit, 16mbit]
down:
  sizes: [905, 780, 1293, 1223]
  rates: [500kbit, 3mbit, 16mbit]
