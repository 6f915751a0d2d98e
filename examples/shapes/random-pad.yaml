# From `winnow shape random pad`. Draw your own: these sizes are public.
# It costs nothing while idle.
mode: pad
up:
  sizes: [868, 1202, 1065, 775, 327]
down:
  sizes: [879, 308, 1102, 226, 1210, 1378, 465, 753]
