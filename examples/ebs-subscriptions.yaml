# Read by ebs.yaml, and again whenever it is saved. These are the simulator's instruments.
subscribe:
  security_ids: [53200001, 53200002]  # EUR/USD and GBP/USD; or groups: [NG]
