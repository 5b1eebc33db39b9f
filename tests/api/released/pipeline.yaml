version: 1
runtime: {kind: ray}                 # embedded; add `address:` for a cluster; or {kind: local}
cme_config: config.xml               # relative paths start at this file
channels:
  - id: 310
    transport: {kind: udp, interface: eth1}
    recovery: {kind: instrument_sequencing, tcp_replay: {kind: tcp_replay, user: CME, password: "${REPLAY_PASSWORD}"}}
  - id: 340
    transport: {kind: capture, paths: [day/*.pcap.zst]}
  - id: 532
    transport:
      kind: conflated_tcp
      host: 127.0.0.1
      port: 9232
      session: MD41H
      firm: LIST2
      access_key_id: ${MDP_ACCESS_KEY}
      secret_key: ${MDP_SECRET_KEY}
      subscribe: {groups: [UGC]}     # or security_ids; omitted means all
sinks:
  - {kind: parquet, path: out/}
  - {kind: jsonl, path: trades.jsonl, events: [trade], placement: inline}   # default placement: actor
