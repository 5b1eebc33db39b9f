# Two channels from the simulator, over loopback unicast. `make demo` runs both ends, or run:
#   pitfeed run examples/demo.yaml
#   pitfeed simulate --serve --channel 310 --channel 340 --fault loss --fault outage=5000-5040
version: 1
runtime: {kind: ray}
channels:
  - id: 310   # recovers from the snapshot loops
    transport:
      kind: udp
      feeds:
        incremental_a: 127.0.0.1:31000
        incremental_b: 127.0.0.1:31001
        snapshot_a: 127.0.0.1:31002
        order_snapshot_a: 127.0.0.1:31004
        definition_a: 127.0.0.1:31006
    recovery: {kind: snapshot_queueing}
  - id: 340   # asks the TCP replay server first
    transport:
      kind: udp
      feeds:
        incremental_a: 127.0.0.1:31010
        incremental_b: 127.0.0.1:31011
        snapshot_a: 127.0.0.1:31012
        order_snapshot_a: 127.0.0.1:31014
        definition_a: 127.0.0.1:31016
    recovery:
      kind: natural_refresh
      tcp_replay: {kind: tcp_replay, hosts: [127.0.0.1], port: 31018}
sinks:
  - {kind: summary, follow: true, books: 2}
