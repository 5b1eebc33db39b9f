# BrokerTec over conflated TCP: every instrument that the session is entitled to.
#
# As it stands, it connects to the simulator, whose keys are public:
#
#   pitfeed simulate --serve --profile brokertec --channel 490 &
#   export MDP_ACCESS_KEY=SIMULATED-ACCESS-KEY MDP_SECRET_KEY=cGl0ZmVlZCBzaW11bGF0b3I
#   pitfeed run examples/brokertec.yaml
#
# For a real gateway, also set the other MDP_ variables. See docs/tcp.md.
version: 1
channels:
  - id: 490
    transport:
      kind: conflated_tcp
      host: ${MDP_HOST:-127.0.0.1}
      port: ${MDP_PORT:-31009}
      session: ${MDP_SESSION:-SIM01}
      firm: ${MDP_FIRM:-FIRM1}
      access_key_id: ${MDP_ACCESS_KEY}
      secret_key: ${MDP_SECRET_KEY}  # or {file: /run/secrets/mdp_key}
sinks:
  - {kind: summary, follow: true}
