"""What CME publishes beside its feeds: config.xml and secdef.dat."""
