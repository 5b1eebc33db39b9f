"""The rules of a conflated TCP session, for the live client and for captures alike."""
