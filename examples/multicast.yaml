# A live channel from CME's multicast groups, recorded as it arrives. Not run against CME.
# Put CME's config.xml beside this file, and name your own interfaces.
version: 1
runtime: {kind: ray}
cme_config: config.xml
channels:
  - id: 310
    transport:
      kind: udp
      interface: eth1
      interface_b: eth2
      record: {path: recordings, rotate_s: 600}
    recovery:
      kind: natural_refresh
      # To lose no trade in a small gap, if you have access to the replay servers of config.xml:
      # tcp_replay: {kind: tcp_replay}
sinks:
  - {kind: parquet, path: out/}
  - {kind: summary, follow: true}
