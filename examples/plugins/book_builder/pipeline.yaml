# In this folder: PYTHONPATH=. pitfeed run pipeline.yaml
version: 1
runtime: {kind: local}
channels:
  - id: 310
    transport: {kind: simulator, seed: 1, faults: [outage=100-120]}
    book_builder: {kind: "plain_books:PlainBooks"}
