"""What drives the protocol: it adds up the sites' sums, passes them to the gate, and keeps the record."""
