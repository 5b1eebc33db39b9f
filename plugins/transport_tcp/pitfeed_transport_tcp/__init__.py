"""The conflated TCP client and the TCP replay client."""
