# The whole rendezvous in closed loop, every frame rendered and detected.
format_version: 1
runs: 8
source: pixels
scenarios:
  rendezvous: {scenario: rendezvous}
